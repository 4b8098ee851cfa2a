import { equalBytes, toHex } from '../../base/bytes.ts'
import { Recent } from '../../base/recent.ts'
import type { Signer } from '../../crypto/signatures.ts'
import type { Draw } from '../../crypto/vrf.ts'

const REMEMBERED = 512

function nameOf(key: Uint8Array, purpose: string, input: Uint8Array): string {
  return `${toHex(key)}/${purpose}/${toHex(input)}`
}

/** A signer that makes or checks each draw once, since the paths of a batch share their first draws. */
export class Draws {
  readonly #signer: Signer
  readonly #known = new Recent<string, Draw>(REMEMBERED)

  constructor(signer: Signer) {
    this.#signer = signer
  }

  draw(purpose: string, input: Uint8Array): Draw {
    const name = nameOf(this.#signer.publicKey, purpose, input)
    return this.#known.obtain(name, () => this.#signer.draw(purpose, input))
  }

  verifyDraw(key: Uint8Array, purpose: string, input: Uint8Array, proof: Uint8Array): Uint8Array | undefined {
    const name = nameOf(key, purpose, input)
    const known = this.#known.get(name)
    if (known !== undefined && equalBytes(known.proof, proof)) return known.output
    const output = this.#signer.verifyDraw(key, purpose, input, proof)
    if (output !== undefined) this.#known.set(name, { output, proof: Uint8Array.from(proof) })
    return output
  }
}
