// Machines made of namespaces. None has a link to the real network, and all go with their processes.
import { execFileSync, spawn, spawnSync } from 'node:child_process'
import { once } from 'node:events'
import { createInterface } from 'node:readline'
import { text } from 'node:stream/consumers'
import { fileURLToPath } from 'node:url'
import { onTestFinished } from 'vitest'

const MAIN = fileURLToPath(new URL('../../dist/cli/main.js', import.meta.url))
const TRIAL = 'ip link add near type veth peer name far && nft add table ip t && mount -t tmpfs none /tmp'

/** Whether this machine lets the tests run. If not, it says why. */
export function canRun() {
  const { status, stderr, error } = spawnSync('unshare', ['-rnm', 'sh', '-c', TRIAL], { encoding: 'utf8' })
  if (status === 0) return true
  const reason = error?.message ?? stderr.trim()
  process.stderr.write(
    `Cannot run: this needs Linux with user namespaces, iproute2 and nftables (${reason})\n`,
  )
  return false
}

export class Machine {
  /** Machines that are to be linked must have the same `parent`, or be it. */
  static async start(parent) {
    const [command, ...args] = parent ? parent.#entering('unshare', '-nm') : ['unshare', '-rnm']
    const holder = spawn(command, [...args, 'sh', '-c', 'ip link set lo up && echo ready && exec cat'], {
      stdio: ['pipe', 'pipe', 'inherit'],
    })
    onTestFinished(() => void holder.stdin.end())
    await once(holder.stdout, 'data')
    return Object.assign(new Machine(), { pid: holder.pid })
  }

  sh(script) {
    const [command, ...args] = this.#entering('sh', '-ec', script)
    return execFileSync(command, args, { encoding: 'utf8' })
  }

  /** Gives `other` the address, on a link called `name` whose far end joins this machine's bridge `br0`. */
  attach(other, name, address) {
    this.sh(`ip link show br0 >/dev/null 2>&1 || ip link add br0 up type bridge
      ip link add to${other.pid} up master br0 type veth peer name ${name} netns ${other.pid}`)
    other.sh(`ip addr add ${address} dev ${name} && ip link set ${name} up`)
  }

  /** Runs a command to its end. */
  async holdfast(dir, ...args) {
    const child = this.#spawn(dir, args)
    const [stdout, stderr, [code]] = await Promise.all([
      text(child.stdout),
      text(child.stderr),
      once(child, 'exit'),
    ])
    if (stdout === '') throw new Error(`holdfast ${args[0]} exited with ${code}: ${stderr}`)
    return JSON.parse(stdout)
  }

  /** Resolves to the ready event, with the way to give the peer commands. */
  async startPeer(dir, ...args) {
    const child = this.#spawn(dir, ['start', ...args])
    const [stderr, exited] = [text(child.stderr), once(child, 'exit')]
    const stop = async () => {
      child.kill()
      return (await exited)[0]
    }
    onTestFinished(async ({ task }) => {
      await stop()
      if (task.result?.state === 'fail') console.error(dir, await stderr)
    })
    for await (const line of createInterface(child.stdout))
      return { ...JSON.parse(line), stop, run: (...command) => this.holdfast(dir, ...command) }
    throw new Error(`holdfast start ended early: ${await stderr}`)
  }

  /** Resolves to the first thing that the script prints. It runs until the test ends. */
  startScript(path, ...args) {
    return this.startProgram(process.execPath, path, ...args)
  }

  async startProgram(...words) {
    const [command, ...rest] = this.#entering(...words)
    const child = spawn(command, rest, { stdio: ['ignore', 'pipe', 'inherit'] })
    onTestFinished(() => void child.kill())
    return String(await once(child.stdout, 'data'))
  }

  #spawn(dir, args) {
    const [command, ...rest] = this.#entering(process.execPath, MAIN, '--dir', dir, '--json', ...args)
    return spawn(command, rest, { stdio: ['ignore', 'pipe', 'pipe'] })
  }

  #entering(...command) {
    return ['nsenter', '--preserve-credentials', '-U', '-n', '-m', '-t', String(this.pid), ...command]
  }
}
