import { expect, it } from 'vitest'
import { Punching } from '../../src/net/punching.ts'

// Its parts can dial nothing: an address that passes is turned down only for the connection that exists.
const punching = new Punching({ node: new EventTarget(), dialer: { isDirect: () => true } })

it.each([
  ['/ip4/11.0.0.1/tcp/40000', /direct connection already/],
  ['/ip4/11.0.0.1/tcp/25', /no public address/],
  ['/ip4/11.0.0.1/tcp/99999', /no public address/],
  ['/ip4/127.0.0.1/tcp/40000', /no public address/],
  ['/ip4/192.168.7.1/tcp/40000', /no public address/],
  ['/ip6/::ffff:127.0.0.1/tcp/40000', /no public address/],
  ['/dns4/localhost/tcp/40000', /no public address/],
  ['/ip4/1.1/tcp/40000', /no public address/],
])('a punch towards %s is refused', async (address, reason) => {
  await expect(punching.answer({ address, waitMs: 0 }, {})).rejects.toThrow(reason)
})
