import { equalBytes, NO_BYTES } from '../base/bytes.ts'
import { KeyedLock } from '../base/limiter.ts'
import { Settings } from '../generated/peer.ts'
import type { DataFolder } from '../store/folder.ts'
import { updateRecord } from './record.ts'

type Folder = Pick<DataFolder, 'path' | 'database'>

export const SETTINGS_SHELF = 'peer'
const KEY = 'settings'

const turns = new KeyedLock()

export function readSettings({ database }: Folder): Settings {
  return database.shelf(SETTINGS_SHELF, Settings).get(KEY) ?? Settings.decode(NO_BYTES)
}

/** Changes some of them, and of the choices those that are given. */
export function saveSettings(
  folder: Folder,
  changes: Partial<Omit<Settings, 'choices'>> & { choices?: Partial<Settings.Choices> },
): Promise<void> {
  return turns.run(folder.path, async () => {
    const old = readSettings(folder)
    const settings = { ...old, ...changes, choices: choicesOf(changes.choices ?? {}, old) }
    // A peer must be able to start again on a full disk.
    if (!equalBytes(Settings.encode(settings), Settings.encode(old)))
      await folder.database.shelf(SETTINGS_SHELF, Settings).put(KEY, settings)
    await updateRecord(folder.path, { settings })
  })
}

/** Those that were made now, and otherwise those of last time. */
export function choicesOf(now: Partial<Settings.Choices>, { choices: old }: Settings): Settings.Choices {
  return {
    capacity: now.capacity ?? old?.capacity,
    maxUpload: now.maxUpload ?? old?.maxUpload,
    maxDownload: now.maxDownload ?? old?.maxDownload,
    maxConnections: now.maxConnections ?? old?.maxConnections,
    relay: now.relay ?? old?.relay,
    upnp: now.upnp ?? old?.upnp,
    mdns: now.mdns ?? old?.mdns,
    announce: now.announce ?? old?.announce ?? [],
  }
}
