import { equalBytes, NO_BYTES } from '../base/bytes.ts'
import { KeyedLock } from '../base/limiter.ts'
import { Settings } from '../generated/peer.ts'
import type { DataFolder } from '../store/folder.ts'

export const SETTINGS_SHELF = 'peer'
const KEY = 'settings'

const turns = new KeyedLock()

export function readSettings({ database }: DataFolder): Settings {
  const saved = database.shelf(SETTINGS_SHELF, Settings).get(KEY)
  return saved ?? { genesis: NO_BYTES, bootstrap: [], stores: false, listen: [], bound: [], leaving: false }
}

/** Changes some of them. */
export function saveSettings(folder: DataFolder, changes: Partial<Settings>): Promise<void> {
  return turns.run(folder.path, async () => {
    const old = readSettings(folder)
    const settings = { ...old, ...changes, limits: { ...old.limits, ...changes.limits } }
    // A peer must be able to start again on a full disk.
    if (!equalBytes(Settings.encode(settings), Settings.encode(old)))
      await folder.database.shelf(SETTINGS_SHELF, Settings).put(KEY, settings)
  })
}

/** Those that were chosen now, and otherwise those of last time. */
export function limitsOf(chosen: Settings.Limits, { limits = {} }: Settings): Settings.Limits {
  return {
    capacity: chosen.capacity ?? limits.capacity,
    maxUpload: chosen.maxUpload ?? limits.maxUpload,
    maxDownload: chosen.maxDownload ?? limits.maxDownload,
    maxConnections: chosen.maxConnections ?? limits.maxConnections,
  }
}
