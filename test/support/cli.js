import { spawn } from 'node:child_process'
import { once } from 'node:events'
import { createInterface } from 'node:readline'
import { buffer, text } from 'node:stream/consumers'
import { fileURLToPath } from 'node:url'
import { onTestFinished } from 'vitest'

export const MAIN = fileURLToPath(new URL('../../dist/cli/main.js', import.meta.url))

/** Runs the built command line to its end. */
export async function holdfast(args, { input, ...options } = {}) {
  const child = spawn(process.execPath, [MAIN, ...args], options)
  child.stdin.on('error', () => undefined).end(input)
  const [bytes, stderr, [code]] = await Promise.all([
    buffer(child.stdout),
    text(child.stderr),
    once(child, 'exit'),
  ])
  return { code, bytes, stdout: bytes.toString().trim(), stderr: stderr.trim() }
}

/** Runs a command that must succeed, and gives its JSON result. */
export async function holdfastJson(dir, ...args) {
  const { code, stdout, stderr } = await holdfast(['--dir', dir, '--json', ...args])
  if (code !== 0) throw new Error(`holdfast ${args.join(' ')} exited with ${code}: ${stderr}`)
  return JSON.parse(stdout)
}

/** Starts `devnet` or `start`, and resolves to its ready event. It is stopped when the test ends. */
export async function holdfastDaemon(dir, ...args) {
  const child = spawn(process.execPath, [MAIN, '--dir', dir, '--json', ...args, '--api-port', '0'])
  const exited = once(child, 'exit')
  const stderr = text(child.stderr)
  const stop = async (signal = 'SIGTERM') => {
    child.kill(signal)
    return (await exited)[0]
  }
  onTestFinished(() => stop())
  for await (const line of createInterface(child.stdout)) return { ...JSON.parse(line), pid: child.pid, stop }
  throw new Error(`holdfast ${args.join(' ')} ended early: ${await stderr}`)
}
