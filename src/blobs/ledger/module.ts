import { toBase64Url } from '../../base/bytes.ts'
import { Accusation } from '../../generated/blobs-state.ts'
import type { CallType, LedgerModule } from '../../ledger/module.ts'
import { committeeOf, currentEpoch } from '../../ledger/rules/committee.ts'
import { closeCensus, complain, passChallenge } from './challenges.ts'
import { deleteFile, extendFile, publishFile } from './owning.ts'
import { blobs, files, holdings, registeredBlob, saveBlob, uploadWindows, withVoice } from './records.ts'
import { references } from './references.ts'
import { certifyBlobs, registerBlob } from './storing.ts'

/** A member has checked a proof that the blob is inconsistent. More than f such shards condemn it. */
export const accuseBlob: CallType<Accusation> = {
  name: 'blobs.accuse/1',
  payload: Accusation,
  apply({ blobId }, { state, sender, height }) {
    const committee = committeeOf(state, currentEpoch(state).number)
    const blob = registeredBlob(state, blobId)
    const accusers = withVoice(blob.accusers, committee.epoch, committee.seatOf(sender))
    const condemnedAt = committee.includesHonest(accusers.members) ? height : 0
    saveBlob(state, toBase64Url(blobId), { ...blob, accusers, condemnedAt })
  },
}

export const blobsModule: LedgerModule = {
  calls: [
    registerBlob,
    certifyBlobs,
    publishFile,
    extendFile,
    deleteFile,
    accuseBlob,
    passChallenge,
    complain,
  ],
  endBlock({ state }) {
    for (const table of [blobs, holdings, files, references, uploadWindows]) table.sweep(state)
  },
  endEpoch: closeCensus,
}
