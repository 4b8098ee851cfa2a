import { FOLDER_TYPE } from './folders/packing.ts'
import { parseId } from './ids.ts'
import { formatLink, isSecret } from './links.ts'
import type { Names } from './names.ts'
import { plainSize } from './sealing/cipher.ts'
import type { Sealer } from './sealing/sealer.ts'
import type { Attributes, ClassName, StorageClass, StoredFile } from './storage-class.ts'

export interface ListedFile extends StoredFile, Attributes {
  class: ClassName
  type: 'file' | 'folder'
  /** Whether its id is a secret, as an archive's always is. */
  encrypted: boolean
}

/** This peer's files of one class, as its user knows them. */
export async function* listFiles(
  storage: StorageClass,
  sealer: Sealer,
  names: Names,
): AsyncGenerator<ListedFile> {
  for await (const file of storage.list()) {
    const { key, ...latest } = sealer.recognise(file) ?? { ...file, key: undefined }
    for (const { name, contentType } of await names.all(file.id, latest)) {
      const link = { stored: parseId(file.id), key, isFolder: contentType === FOLDER_TYPE }
      yield {
        id: formatLink(link),
        class: storage.name,
        type: link.isFolder ? 'folder' : 'file',
        encrypted: isSecret(link),
        size: key ? plainSize(file.size) : file.size,
        endEpoch: file.endEpoch,
        name,
        contentType: link.isFolder ? '' : contentType,
      }
    }
  }
}
