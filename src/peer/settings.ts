import { NO_BYTES } from '../base/bytes.ts'
import { Settings } from '../generated/peer.ts'
import type { DataFolder } from '../store/folder.ts'

export const SETTINGS_SHELF = 'peer'
const KEY = 'settings'

export function readSettings({ database }: DataFolder): Settings {
  const saved = database.shelf(SETTINGS_SHELF, Settings).get(KEY)
  return saved ?? { genesis: NO_BYTES, bootstrap: [], stores: false, listen: [], bound: [] }
}

export function saveSettings({ database }: DataFolder, settings: Settings): Promise<void> {
  return database.shelf(SETTINGS_SHELF, Settings).put(KEY, settings)
}
