import { describe, expect, it } from 'vitest'
import { fromHex, toHex, utf8 } from '../../src/base/bytes.ts'
import { keyPairFromSeed } from '../../src/crypto/keys.ts'
import { Signer, Verifier } from '../../src/crypto/signatures.ts'
import { proveVrf, verifyVrf } from '../../src/crypto/vrf.ts'
import { doWork, isWorkDone } from '../../src/crypto/work.ts'
import vectors from '../fixtures/ecvrf-vectors.json'

describe('ECVRF', () => {
  it.each(vectors.examples)(
    'matches RFC 9381 for alpha "$alpha"',
    ({ secretKey, publicKey, alpha, pi, beta }) => {
      const { proof, output } = proveVrf(keyPairFromSeed(fromHex(secretKey)), fromHex(alpha))
      expect(toHex(proof)).toBe(pi)
      expect(toHex(output)).toBe(beta)
      expect(toHex(verifyVrf(fromHex(publicKey), fromHex(alpha), fromHex(pi)))).toBe(beta)
    },
  )

  it('refuses a proof with any byte changed, or of another length, input or key', () => {
    const keys = keyPairFromSeed()
    const { proof } = proveVrf(keys, utf8('input'))
    for (let at = 0; at < proof.length; at++) {
      expect(verifyVrf(keys.publicKey, utf8('input'), proof.with(at, proof[at] ^ 1))).toBeUndefined()
    }
    expect(verifyVrf(keys.publicKey, utf8('input'), proof.subarray(1))).toBeUndefined()
    expect(verifyVrf(keys.publicKey, utf8('other'), proof)).toBeUndefined()
    expect(verifyVrf(keyPairFromSeed().publicKey, utf8('input'), proof)).toBeUndefined()
    expect(verifyVrf(new Uint8Array(32), utf8('input'), proof)).toBeUndefined()
  })
})

describe('signatures and draws', () => {
  const network = new Uint8Array(32).fill(1)
  const signer = new Signer(keyPairFromSeed(), network)
  const elsewhere = new Verifier(new Uint8Array(32).fill(2))
  const message = utf8('message')

  it('a signature holds for one purpose on one network', () => {
    const signature = signer.sign('vote', message)
    expect(new Verifier(network).verify(signer.publicKey, 'vote', message, signature)).toBe(true)
    expect(signer.verify(signer.publicKey, 'ticket', message, signature)).toBe(false)
    expect(signer.verify(signer.publicKey, 'vote', utf8('other'), signature)).toBe(false)
    expect(signer.verify(signer.publicKey, 'vote', message, signature.subarray(1))).toBe(false)
    expect(elsewhere.verify(signer.publicKey, 'vote', message, signature)).toBe(false)
  })

  it('a draw holds for one purpose on one network', () => {
    const { proof, output } = signer.draw('ticket', message)
    expect(signer.verifyDraw(signer.publicKey, 'ticket', message, proof)).toEqual(output)
    expect(signer.verifyDraw(signer.publicKey, 'coin', message, proof)).toBeUndefined()
    expect(elsewhere.verifyDraw(signer.publicKey, 'ticket', message, proof)).toBeUndefined()
  })
})

it('a proof of work holds for its subject alone', async () => {
  const nonce = await doWork(utf8('subject'), 14, new AbortController().signal)
  expect(isWorkDone(utf8('subject'), nonce, 14)).toBe(true)
  expect(isWorkDone(utf8('another'), nonce, 14)).toBe(false)
})
