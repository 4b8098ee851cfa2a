import { expect, test } from 'vitest'
import { range } from '../../src/base/lists.ts'
import { startGateway } from '../../src/gateway/gateway.ts'
import { stoppedAfterTest } from '../support/cleanup.js'
import { holdfast, holdfastJson } from '../support/cli.js'
import { SCHEMA, shareDevnet } from './support.js'

let net
shareDevnet({ peers: 2, committee: 1 }, (started) => (net = started))

function gatewayOf(index) {
  return stoppedAfterTest(startGateway(net.at(index).running, { port: 0 }))
}

test('the command line creates, inserts, reads, updates, deletes and tails', async () => {
  await Promise.all([gatewayOf(0), gatewayOf(1)])
  const as = (index) => (args, options) => holdfast(['--dir', net.dirOf(index), 'log', ...args], options)
  const [producer, consumer] = [as(0), as(1)]
  const to = ['--to', net.peers[1].did]
  const { stdout: id } = await producer(['create', '--schema', JSON.stringify(SCHEMA), '--replication', '5'])
  const { stdout: recordId } = await producer(['insert', id, '{"n":0}', ...to])

  const input = `\ufeff{"n":1}\r\n\n{"n":"two"}\nnonsense\n${range(3000)
    .map((n) => `{"n":${n + 2}}`)
    .join('\n')}`
  const bulk = await producer(['insert', id, ...to], { input })
  expect([bulk.code, bulk.stdout.split('\n').length]).toEqual([1, 3001])
  expect(bulk.stderr).toMatch(/Line 3: .*field "n" must be integer/)
  expect(bulk.stderr).toMatch(/Line 4: The record is no JSON/)

  const { height } = await holdfastJson(net.dirOf(0), 'log', 'update', id, recordId, '{"n":-1}')
  expect((await consumer(['read', id, recordId])).stdout).toBe('{"n":-1}')
  expect((await producer(['delete', id, recordId])).code).toBe(0)

  const tail = async (...args) =>
    (await consumer(['tail', id, '--no-follow', ...args])).stdout.split('\n').map((line) => JSON.parse(line))
  const [read, all, latest, status] = await Promise.all([
    consumer(['read', id, recordId]),
    tail(),
    tail('--from', String(height)),
    consumer(['status', id]),
  ])
  expect(read).toMatchObject({ code: 1, stderr: expect.stringContaining('deleted') })
  expect(all.map(({ record }) => record?.n)).toEqual([...range(3002), -1, undefined])
  expect(latest.map(({ type }) => type)).toEqual(['update', 'delete'])
  expect(status.stdout).toContain(net.peers[0].did)
})

test('events stream live over HTTP, resume inside a block, and need the token', async () => {
  const { api, token } = await gatewayOf(0)
  const call = (path, { body, headers, ...init } = {}) =>
    fetch(`${api}/v1/logs${path}`, {
      ...init,
      body: body && JSON.stringify(body),
      method: init.method ?? (body ? 'POST' : 'GET'),
      headers: {
        authorization: `Bearer ${token}`,
        ...(body && { 'content-type': 'application/json' }),
        ...headers,
      },
    })
  const json = async (...args) => (await call(...args)).json()
  const idsIn = (text) => [...text.matchAll(/^id: (.*)$/gm)].map(([, id]) => id)
  const { id } = await json('', { body: { schema: SCHEMA } })
  const live = (await call(`/${id}/events`)).body.pipeThrough(new TextDecoderStream()).getReader()

  const [{ recordId }] = await json(`/${id}/batches`, { body: { records: range(3).map((n) => ({ n })) } })
  let heard = ''
  while (idsIn(heard).length < 3) heard += (await live.read()).value
  expect(idsIn(heard)).toEqual(['1.0', '1.1', '1.2'])
  const resumed = await call(`/${id}/events?follow=false`, { headers: { 'last-event-id': '1.0' } })
  expect(idsIn(await resumed.text())).toEqual(['1.1', '1.2'])

  const { proof, ...event } = await json(`/${id}/records/${recordId}`)
  expect(await json(`/${id}/verify`, { body: { proof } })).toEqual(event)
  expect(await json(`/${id}/records/${recordId}/status`)).toEqual({ state: 'final', height: 1 })
  expect((await call(`/${id}/records`, { body: { record: {} } })).status).toBe(400)
  expect((await fetch(`${api}/v1/logs/${id}/events`)).status).toBe(401)

  await call(`/${id}`, { method: 'DELETE' })
  for (let part = await live.read(); !part.done; part = await live.read()) heard += part.value
  expect(heard).toMatch(/event: error\ndata: {"code":"EXPIRED"/)
})
