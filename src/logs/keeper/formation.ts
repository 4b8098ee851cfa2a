import { toHex } from '../../base/bytes.ts'
import { ensure } from '../../base/errors.ts'
import { abortable } from '../../base/signals.ts'
import type { Election } from '../../consensus/terms.ts'
import type { Formation, Invitation } from '../../generated/batch.ts'
import {
  type AnswerOf,
  areStaffed,
  drawSubnets,
  inviterOf,
  type Pools,
  signFormation,
  SUBNET_DRAW,
  subnetInput,
} from '../chain/subnets.ts'
import { rollFor } from '../ledger/roll.ts'
import { patiently, patientNow } from '../patience.ts'
import { invite } from '../protocol.ts'
import type { LogSource } from '../source.ts'

const ANSWER_MS = 400
/** After so long, the subnets are made of those that have answered, if those are enough. */
const FORMING_MS = 800
const LONGEST_FORMING_MS = 3000

export function poolsOf(source: LogSource, { voters }: Election): Pools {
  const roll = rollFor(source.context.ledger.state, voters.epoch)
  return { voters, roll, replication: source.basics.charter.replication }
}

/** As a term's first proposer: invites peers until both subnets are full, and signs the outcome. */
export async function formSubnets(
  source: LogSource,
  election: Election,
  proposer: number,
  signal: AbortSignal,
): Promise<Uint8Array> {
  const { network, signer } = source.context
  const { number: term, beacon } = election.term
  const subject = { log: source.id, epoch: election.voters.epoch, term, beacon, proposer }
  const { output, proof } = signer.draw(SUBNET_DRAW, subnetInput(subject))
  const invitation = { ...subject, proof }
  const pools = poolsOf(source, election)
  const outputs = new Map<string, ReturnType<AnswerOf>>([[toHex(network.self), output]])
  const answers: Formation.Answer[] = [{ key: network.self, proof }]
  const draw = (otherwise: 'silent' | 'unasked'): ReturnType<typeof drawSubnets> =>
    drawSubnets(pools, network.self, output, (key) => outputs.get(toHex(key)) ?? otherwise)

  const ask = async (key: Uint8Array): Promise<void> => {
    if (outputs.has(toHex(key))) return
    outputs.set(toHex(key), 'silent')
    if (network.dialer.seemsDown(key)) return
    const answer = await network.call(key, invite, invitation, { signal })
    const drawn = signer.verifyDraw(key, SUBNET_DRAW, subnetInput(subject), answer)
    if (drawn === undefined) return
    outputs.set(toHex(key), drawn)
    answers.push({ key, proof: answer })
  }
  const startedAt = patientNow()
  const asking: Promise<unknown>[] = []
  for (let waitedMs = 0; waitedMs < LONGEST_FORMING_MS; waitedMs = patientNow() - startedAt) {
    const { holders, stores } = draw('unasked')
    const unasked = [...holders, ...stores].filter((key) => !outputs.has(toHex(key)))
    const isDone = unasked.length === 0 || waitedMs >= FORMING_MS
    if (isDone && areStaffed(pools, { ...draw('silent'), answers })) break
    // With nobody left to ask, late answers are all that can help.
    const wave = unasked.length > 0 ? unasked.map(ask) : asking.splice(0)
    if (wave.length === 0) break
    if (unasked.length > 0) asking.push(...wave)
    const waitMs = unasked.length > 0 ? ANSWER_MS : LONGEST_FORMING_MS - waitedMs
    await patiently(waitMs, signal, (limited) => abortable(Promise.allSettled(wave), limited))
  }
  return signFormation(signer, { invitation, rollLength: pools.roll.length, answers, ...draw('silent') })
}

/** As an invited peer: the proof of its own draw, which accepts or declines. */
export function answerInvitation(source: LogSource, invitation: Invitation): Uint8Array {
  const { signer } = source.context
  const inviter = inviterOf(source.committeeOf(invitation.epoch), invitation)
  const input = subnetInput(invitation)
  const isTrue = signer.verifyDraw(inviter, SUBNET_DRAW, input, invitation.proof) !== undefined
  ensure(isTrue, 'UNAUTHORIZED', 'No draw backs the invitation')
  return signer.draw(SUBNET_DRAW, input).proof
}
