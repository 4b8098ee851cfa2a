import { ChunkClient } from '../../chunks/client/client.ts'
import { ChunkForwarder } from '../../chunks/keeper/forwarder.ts'
import { ChunkKeeper } from '../../chunks/keeper/keeper.ts'
import { forgetUpkeep } from '../../chunks/keeper/upkeep.ts'
import { chunksModule } from '../../chunks/ledger/module.ts'
import { fileKey, files } from '../../chunks/ledger/records.ts'
import { ChunkClass } from '../../files/chunk-class.ts'
import { leaseOfFile } from '../../files/sealing/labels.ts'
import { watchLeases } from '../../ledger/expiry.ts'
import type { Service } from './service.ts'

export const chunks: Service<ChunkClass> = {
  module: chunksModule,
  client: (context) => new ChunkClass(new ChunkClient(context)),
  leases: (context) => watchLeases(context, files, fileKey(context.signer.publicKey, ''), leaseOfFile),
  keeper: (context) => new ChunkKeeper(context),
  forwarder: (context) => new ChunkForwarder(context),
  repair: forgetUpkeep,
}
