import sodium from 'sodium-native'
import { present } from '../../base/errors.ts'
import type { Kernel } from '../kernel.ts'

/**
 * Checks Ed25519 signatures. The input is a public key, a signature and a message for each, and what
 * was signed is `prefix` and then the message. A verdict is 1 for a true signature.
 */
export function checkSignatures(
  _kernel: Kernel,
  { prefix }: { prefix: Uint8Array },
  input: Uint8Array[],
): { verdicts: Uint8Array } {
  const verdicts = new Uint8Array(input.length / 3)
  for (const at of verdicts.keys()) {
    const [key, signature, message] = input.slice(3 * at, 3 * at + 3)
    const signed = Buffer.concat([prefix, present(message)])
    verdicts[at] = Number(sodium.crypto_sign_verify_detached(present(signature), signed, present(key)))
  }
  return { verdicts }
}
