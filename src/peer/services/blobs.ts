import { BlobClient } from '../../blobs/client/client.ts'
import { BlobForwarder } from '../../blobs/keeper/forwarder.ts'
import { BlobKeeper } from '../../blobs/keeper/keeper.ts'
import { blobsModule } from '../../blobs/ledger/module.ts'
import { files, ownedKey } from '../../blobs/ledger/records.ts'
import { BlobClass } from '../../files/blob-class.ts'
import { leaseOfFile } from '../../files/sealing/labels.ts'
import { watchLeases } from '../../ledger/expiry.ts'
import { findHistory } from './log-history.ts'
import type { Service } from './service.ts'

export const blobs: Service<BlobClass> = {
  module: blobsModule,
  client: (context) => new BlobClass(new BlobClient(context, () => findHistory(context))),
  leases: (context) => watchLeases(context, files, ownedKey(context.signer.publicKey, ''), leaseOfFile),
  keeper: (context) => new BlobKeeper(context),
  forwarder: (context) => new BlobForwarder(context),
}
