import { BlobClient } from '../../blobs/client/client.ts'
import { BlobForwarder } from '../../blobs/keeper/forwarder.ts'
import { BlobKeeper } from '../../blobs/keeper/keeper.ts'
import { blobsModule } from '../../blobs/ledger/module.ts'
import { BlobClass } from '../../files/blob-class.ts'
import type { Service } from './service.ts'

export const blobs: Service<BlobClass> = {
  module: blobsModule,
  client: (context) => new BlobClass(new BlobClient(context)),
  keeper: (context) => new BlobKeeper(context),
  forwarder: (context) => new BlobForwarder(context),
}
