// Faults that are planted in the product's code as a peer process loads it, to show that the checker finds
// them. Each names the faults that bring it out. This file is also the module hook that plants them.
export const WEAKENINGS = {
  'index-sync': { file: 'store/database.js', find: 'sync: true', put: 'sync: false', faults: ['blackout'] },
  'file-sync': { file: 'store/disk.js', find: 'await file.datasync()', put: '', faults: ['blackout'] },
  'folder-sync': { file: 'store/disk.js', find: 'folder.sync()', put: 'folder.stat()', faults: ['blackout'] },
  'chain-quorum': {
    file: 'consensus/voters.js',
    find: 'this.quorum = this.totalWeight - this.faults',
    put: 'this.quorum = this.faults + 1',
    faults: ['split'],
  },
  'key-quorum': {
    file: 'kv/rounds/round.js',
    find: 'faultsAmong(',
    put: '((servers) => Math.floor(servers / 2))(',
    faults: ['split'],
  },
}

let chosen

export function initialize(name) {
  chosen = WEAKENINGS[name]
}

export async function load(url, context, next) {
  const loaded = await next(url, context)
  if (!url.endsWith(`/dist/${chosen.file}`)) return loaded
  const source = String(loaded.source)
  if (!source.includes(chosen.find)) throw new Error(`${chosen.file} no longer has "${chosen.find}"`)
  return { ...loaded, source: source.replaceAll(chosen.find, chosen.put) }
}
