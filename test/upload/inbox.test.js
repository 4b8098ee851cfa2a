import { expect, test } from 'vitest'
import { KiB, MiB } from '../../src/base/bytes.ts'
import { range } from '../../src/base/lists.ts'
import { Scope } from '../../src/base/signals.ts'
import { isRelayFaster } from '../../src/upload/client/estimate.ts'
import { ACCOUNT_BYTES, MAX_UPLOAD_BYTES, PART_BYTES } from '../../src/upload/protocol.ts'
import { EVICTABLE_MS, EXPIRY_MS, Inbox, INBOX_BYTES } from '../../src/upload/relay/inbox.ts'

const named = (number) => new Uint8Array(Uint32Array.of(number).buffer)
const coded = (code) => expect.objectContaining({ code })

function startInbox() {
  const clock = { time: 0, now: () => clock.time }
  const inbox = new Inbox(clock, new Scope().signal)
  const open = (id, account, size = MAX_UPLOAD_BYTES) => inbox.open(named(id), named(account), size, {})
  return { clock, inbox, open }
}

test('a relay holds only so much for one account, however small its uploads', () => {
  const { open } = startInbox()
  const most = ACCOUNT_BYTES / (64 * KiB)
  for (const id of range(most)) open(id, 1, 0)
  expect(() => open(most, 1, 0)).toThrow(coded('BUSY'))
  expect(open(most, 2).size).toBe(MAX_UPLOAD_BYTES)
})

test('a full relay refuses, until an upload has stood still long enough to give way', () => {
  const { clock, inbox, open } = startInbox()
  const [moving] = range(INBOX_BYTES / MAX_UPLOAD_BYTES).map((id) => open(id, id))
  expect(() => open(99, 99)).toThrow(coded('BUSY'))
  clock.time += EVICTABLE_MS + 1
  moving.add(0, new Uint8Array(PART_BYTES), clock.now())
  open(1, 1)
  open(99, 99)
  expect(inbox.get(named(0), named(0))).toBe(moving)
  expect(() => inbox.get(named(1), named(1))).toThrow(coded('NOT_FOUND'))
})

test("parts are idempotent, must fit, are their account's alone, and expire", () => {
  const { clock, inbox, open } = startInbox()
  const upload = open(1, 1, PART_BYTES + 1)
  for (const byte of [7, 8]) upload.add(1, Uint8Array.of(byte), 0)
  for (const index of [0, 2])
    expect(() => upload.add(index, Uint8Array.of(7), 0)).toThrow(coded('INVALID_INPUT'))
  expect(() => upload.takeBytes()).toThrow(coded('INVALID_INPUT'))
  expect(() => inbox.get(named(1), named(2))).toThrow(coded('NOT_FOUND'))
  open(1, 1, PART_BYTES + 1).add(0, new Uint8Array(PART_BYTES), 0)
  expect(upload.takeBytes().at(-1)).toBe(7)
  clock.time += EXPIRY_MS + 1
  inbox.expire()
  expect(() => inbox.get(named(1), named(1))).toThrow(coded('NOT_FOUND'))
})

test("relays on lines like the writer's own are used only for long files, and only if there are several", () => {
  const choose = (putBytes, relayRates) =>
    isRelayFaster({ size: MiB, directBytes: 4 * MiB }, { ownRate: MiB, rttMs: 50, relayRates, putBytes })
  expect(choose(MiB, [10 * MiB])).toBe(true)
  expect(choose(MiB, [MiB, MiB, MiB])).toBe(false)
  expect(choose(100 * MiB, [MiB, MiB, MiB])).toBe(true)
  expect(choose(100 * MiB, [MiB])).toBe(false)
})
