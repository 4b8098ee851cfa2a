import { ArchiveClient } from '../../archive/client/client.ts'
import { ArchiveForwarder } from '../../archive/keeper/forwarder.ts'
import { ArchiveKeeper } from '../../archive/keeper/keeper.ts'
import { archiveModule } from '../../archive/ledger/module.ts'
import { archives, ownerPrefix } from '../../archive/ledger/records.ts'
import { ArchiveClass } from '../../files/archive-class.ts'
import { watchLeases } from '../../ledger/expiry.ts'
import type { Service } from './service.ts'

export const archive: Service<ArchiveClass> = {
  module: archiveModule,
  client: (context) => new ArchiveClass(new ArchiveClient(context)),
  leases: (context) =>
    watchLeases(context, archives, ownerPrefix(context.signer.publicKey), ({ endEpoch }) => ({
      kind: 'file',
      label: undefined,
      endEpoch,
    })),
  keeper: (context) => new ArchiveKeeper(context),
  forwarder: (context) => new ArchiveForwarder(context),
}
