// Tells the runner what this peer votes for and takes as final, and what it logs as an error.
import { pino } from 'pino'
import { toHex } from '../../../dist/base/bytes.js'
import { hash } from '../../../dist/crypto/hash.js'
import { Block } from '../../../dist/generated/ledger.js'
import { LogKeeper } from '../../../dist/logs/keeper/keeper.js'

const LOOK_MS = 200

const told = new Set()
const idOf = (header) => toHex(hash(header)).slice(0, 16)

function tell(news) {
  const text = JSON.stringify(news)
  if (!told.has(text)) process.send(news)
  told.add(text)
}

export function witnessVote({ slot, value }) {
  tell({ vote: { slot, value } })
}

export function witnessChains({ ledger, keepers }) {
  ledger.updates.listen(() => {
    const block = ledger.chain.block(ledger.height)
    if (block)
      tell({ block: { chain: 'the ledger', height: ledger.height, id: idOf(Block.decode(block).header) } })
  })
  const stations = keepers.find((keeper) => keeper instanceof LogKeeper)?.stations ?? []
  const watched = new WeakSet()
  setInterval(() => {
    for (const [key, { parts }] of stations) {
      if (watched.has(parts)) continue
      watched.add(parts)
      const tellOf = ({ header, id }) =>
        tell({
          block: { chain: `log ${key.slice(0, 8)}`, height: header.height, id: toHex(id).slice(0, 16) },
        })
      // A block names the one before it, so the tip speaks for those that came before this look.
      if (parts.chain.tip) tellOf(parts.chain.tip)
      parts.chain.growth.listen(({ block }) => tellOf(block))
    }
  }, LOOK_MS)
}

/** It writes to standard output, by the true time of day. */
export function witnessedLogger() {
  const timestamp = () => `,"time":${Math.round(performance.timeOrigin + performance.now())}`
  function logMethod(args, method, level) {
    if (level >= pino.levels.values.error) tell({ complaint: `${args.at(-1)}: ${args[0].err?.message}` })
    method.apply(this, args)
  }
  return pino({ level: 'debug', base: undefined, timestamp, hooks: { logMethod } })
}
