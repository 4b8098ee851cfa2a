// Every decoder of our own that needs no peer: a valid sample, and how to feed it a mutant.
import { multiaddr } from '@multiformats/multiaddr'
import { Capability } from '../../src/archive/client/secrets.ts'
import { parseWitnesses } from '../../src/archive/witnesses.ts'
import { concat, toBase64Url, u64, utf8 } from '../../src/base/bytes.ts'
import { decode } from '../../src/base/codec.ts'
import { range } from '../../src/base/lists.ts'
import { DIGEST_BYTES } from '../../src/chunks/snips/digests.ts'
import { decodeSlots, encodeSlots } from '../../src/chunks/snips/messages.ts'
import { PerfectHash } from '../../src/chunks/snips/perfect-hash.ts'
import { decodeRice, encodeRice } from '../../src/chunks/snips/rice.ts'
import { decodeBlob, encodeBlob } from '../../src/coding/index.ts'
import { MerkleTree, rootFromProof } from '../../src/coding/merkle.ts'
import { didOf, parseDid } from '../../src/crypto/did.ts'
import { hashFor } from '../../src/crypto/hash.ts'
import { keyPairFromSeed } from '../../src/crypto/keys.ts'
import { Signer } from '../../src/crypto/signatures.ts'
import { proveVrf, verifyVrf } from '../../src/crypto/vrf.ts'
import { packIndex, readTree } from '../../src/files/folders/packing.ts'
import { Tree, Type } from '../../src/files/folders/tree.ts'
import { formatLink, parseAddress } from '../../src/files/links.ts'
import { idOfRoot, parseManifest } from '../../src/files/manifests.ts'
import { patchIdOf, Quilt, quiltOfPatch } from '../../src/files/quilts/quilt.ts'
import { sewQuilt } from '../../src/files/quilts/sewing.ts'
import { inMemory, readRange } from '../../src/files/ranges.ts'
import { FileCipher } from '../../src/files/sealing/cipher.ts'
import { sealAttributes, unsealAttributes } from '../../src/files/sealing/labels.ts'
import { parseRanges } from '../../src/gateway/content/ranges.ts'
import { Manifest } from '../../src/generated/blobs-state.ts'
import { Invite } from '../../src/generated/peer.ts'
import { Select } from '../../src/generated/snips.ts'
import { parseToken, readTokenOf, writeAccess, writeTokenOf } from '../../src/kv/tokens.ts'
import { encodeBody, parseBody } from '../../src/ledger/chain/blocks.ts'
import { signTransaction } from '../../src/ledger/chain/transactions.ts'
import { formatLogId, parseLogId, parseRecordId } from '../../src/logs/ids.ts'
import { Pattern } from '../../src/logs/schema/pattern.ts'
import { Validator } from '../../src/logs/schema/validator.ts'
import { parseAddress as parseMultiaddr } from '../../src/net/addresses.ts'
import { parsePeerId, peerIdOf } from '../../src/net/peer-ids.ts'
import { parseInvite } from '../../src/peer/invite.ts'
import { seededBytes } from '../support/data.js'

const { signal } = new AbortController()
const key = seededBytes(32)
const keys = keyPairFromSeed(key)
const fileId = idOfRoot({ level: 1, blobId: key })
const address = `/ip4/127.0.0.1/tcp/4001/p2p/${peerIdOf(keys.publicKey)}`
const readWhole = (file) => readRange(file, { start: 0, end: file.size }, signal)

const tree = new Tree()
const folder = tree.add({ parent: 0, name: utf8('folder'), type: Type.folder })
tree.add({ parent: folder.position, name: utf8('file'), type: Type.file, size: 5, contentType: 'text/plain' })
tree.add({ parent: 0, name: utf8('link'), type: Type.link, target: utf8('folder/file') })
const FOLDER_MARK = utf8('holdfast/1/folder')

const quilt = sewQuilt(
  ['a', 'b'].map((identifier) => ({ identifier, tags: { kind: identifier }, content: [seededBytes(20)] })),
  10,
)
const blob = await encodeBlob(seededBytes(100), { shards: 4 })
const leaves = range(5).map((leaf) => seededBytes(8, leaf))
const cipher = new FileCipher(key)
const transaction = signTransaction(new Signer(keys, key), [{ type: 'accounts.open/1', payload: key }], 5)
const sealedInvite = (bytes) => `hf1i${toBase64Url(concat([bytes, hashFor('invite', bytes).subarray(0, 4)]))}`
const invite = Invite.encode({ networkId: key, addresses: [multiaddr(address).bytes] })

const schema = {
  type: 'object',
  $defs: { name: { type: 'string', pattern: '^[a-z]+(-\\d{1,3})?$', maxLength: 20 } },
  properties: {
    name: { $ref: '#/$defs/name' },
    at: { type: 'string', format: 'date-time' },
    values: { type: 'array', items: { anyOf: [{ type: 'number', multipleOf: 0.5 }, { enum: ['none'] }] } },
  },
  required: ['name'],
}
const record = { name: 'hall-1', at: '2026-01-01T00:00:00Z', values: [1.5, 'none'] }
const validate = async (rules, value) =>
  (await Validator.of(JSON.stringify(rules))).faultOf(value, JSON.stringify(value).length)

/** Name: [sample, decoder]. The sample's type picks the kind of mutation. */
export const DECODERS = {
  'a file id with a path': [`${formatLink({ stored: fileId, key, isFolder: true })}/a/b`, parseAddress],
  'a patch id': [patchIdOf(fileId, quilt.patches[0]), quiltOfPatch],
  'a write token': [writeTokenOf(writeAccess(key).writer), parseToken],
  'a read token': [readTokenOf(writeAccess(key)), parseToken],
  'a log id': [formatLogId(key), parseLogId],
  'a record id': [toBase64Url(key.subarray(0, 16)), parseRecordId],
  'a DID': [didOf(keys.publicKey), parseDid],
  'a peer id': [String(peerIdOf(keys.publicKey)), parsePeerId],
  'a multiaddr': [address, parseMultiaddr],
  'an invite as text': [sealedInvite(invite), parseInvite],
  'an invite with a true checksum': [invite, (bytes) => parseInvite(sealedInvite(bytes))],
  'a Range header': ['bytes=0-9, 20-, -5', (header) => parseRanges(header, 100)],
  'a manifest': [
    Manifest.encode({ format: 'holdfast/1/manifest', level: 1, parts: [{ blobId: key, size: 9 }] }),
    parseManifest,
  ],
  "a folder's end": [concat([seededBytes(5), packIndex(tree)]), (bytes) => readTree(inMemory(bytes), signal)],
  "a folder's index": [
    packIndex(tree).subarray(0, -8 - FOLDER_MARK.length),
    async (index) => {
      const read = await readTree(
        inMemory(concat([seededBytes(5), index, u64(index.length), FOLDER_MARK])),
        signal,
      )
      return [read.find('link'), read.subtree(read.root).map((entry) => read.namesOf(entry))]
    },
  ],
  'a quilt': [
    quilt.bytes,
    async (bytes) => {
      const opened = await Quilt.open(inMemory(bytes), 10, signal)
      for (const patch of opened.patches) await readWhole(await opened.contentOf(patch, signal))
    },
  ],
  'sealed attributes': [
    sealAttributes(cipher, key, { name: 'name', contentType: 'text/plain' }),
    (sealed) =>
      unsealAttributes(cipher, { name: String(sealed?.name), contentType: String(sealed?.contentType) }),
  ],
  'a sliver': [
    blob.pairs[3].primary,
    (sliver) =>
      decodeBlob(blob.metadata, {
        primary: new Map([
          [0, blob.pairs[0].primary],
          [3, sliver],
        ]),
      }),
  ],
  "a blob's hashes": [
    blob.metadata.hashes,
    (hashes) =>
      decodeBlob(
        { ...blob.metadata, hashes },
        { primary: new Map(blob.pairs.map(({ primary }) => primary).entries()) },
      ),
  ],
  'a Merkle proof': [new MerkleTree(leaves).proof(2), (proof) => rootFromProof(leaves[2], 2, 5, proof)],
  'a VRF proof': [proveVrf(keys, key).proof, (proof) => verifyVrf(keys.publicKey, key, proof)],
  "a VRF's key": [keys.publicKey, (prover) => verifyVrf(prover, key, proveVrf(keys, key).proof)],
  'a Rice code': [encodeRice(Uint32Array.from(range(70), (at) => at ** 2)), (bytes) => decodeRice(bytes, 70)],
  'a perfect hash': [
    PerfectHash.build(seededBytes(DIGEST_BYTES * 200)).encode(),
    (bytes) => PerfectHash.decode(bytes, 200).slotsOf(seededBytes(DIGEST_BYTES * 20)),
  ],
  'a choice of slots': [
    Select.encode(encodeSlots([3, 400], 1000)),
    (bytes) => decodeSlots(decode(Select, bytes, 'choice'), 1000),
  ],
  "a block's body": [
    encodeBody({ tickets: [{ term: 1, member: 2, proof: key }], transactions: [transaction] }),
    parseBody,
  ],
  'a witness list': [seededBytes(192), parseWitnesses],
  "an archive's capability": [new Capability(keys.publicKey, key).bytes, (bytes) => Capability.parse(bytes)],
  'a pattern': ['^(a|b[^\\d])c{2,5}\\.?[x-z]+$', (source) => new Pattern(source).test('ab-.xyz')],
  'a schema': [schema, (mutant) => validate(mutant, record)],
  'a record': [record, (mutant) => validate(schema, mutant)],
}
