import { ask, forgetToken, hasToken, keepToken } from './api.js'
import { byId } from './dom.js'
import { acceptUploads, refreshFiles, refreshOneStatus } from './files.js'
import { showNetwork } from './network.js'
import { showHealth, showPeer } from './peer.js'

const PAUSE_MS = 1000
let listedHeight

function showAccess() {
  byId('unlock').hidden = hasToken()
  for (const card of document.querySelectorAll('.private')) card.hidden = !hasToken()
}

function unlock(text) {
  keepToken(text)
  listedHeight = undefined
  byId('refused').hidden = true
  showAccess()
}

/** The token must not stay in the address bar, where it would be seen and shared. */
function takeTokenFromLink() {
  if (!location.hash.startsWith('#token=')) return
  unlock(location.hash)
  history.replaceState(null, '', location.pathname)
}

async function refresh() {
  try {
    const network = await ask('/v1/network')
    showNetwork(network)
    if (!hasToken()) return showHealth('good', 'Running')
    showPeer(...(await Promise.all([ask('/v1/peer'), ask('/v1/peer/activity')])))
    if (network.height !== listedHeight) await refreshFiles()
    listedHeight = network.height
  } catch (error) {
    if (error.status !== 401)
      return showHealth('bad', error.status ? error.message : 'The peer does not answer')
    forgetToken()
    byId('refused').hidden = false
    showAccess()
  }
}

/** A hidden tab asks nothing. */
async function repeat(work) {
  for (;;) {
    const hasMore = !document.hidden && (await work())
    if (!hasMore) await new Promise((resolve) => setTimeout(resolve, PAUSE_MS))
  }
}

byId('unlock').addEventListener('submit', (event) => {
  event.preventDefault()
  unlock(byId('token').value)
  event.target.reset()
})
addEventListener('hashchange', takeTokenFromLink)
takeTokenFromLink()
showAccess()
acceptUploads()
repeat(refresh)
repeat(() => hasToken() && refreshOneStatus())
