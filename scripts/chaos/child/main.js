// The entry point of a peer's process. It carries out the runner's orders, and ends with the runner.
import { register } from 'node:module'

const [weakening] = process.argv.slice(2)
if (weakening !== undefined) register('../weakenings.js', import.meta.url, { data: weakening })

const loading = Promise.all([import('./controls.js'), import('./operations.js')])

process.on('disconnect', () => process.exit())
process.on('message', async ({ id, order, args }) => {
  const orders = Object.assign({}, ...(await loading))
  try {
    process.send({ id, result: await orders[order](...args) })
  } catch (error) {
    const code = error.name === 'HoldfastError' ? error.code : 'UNCODED'
    process.send({ id, error: { code, message: error.message, stack: error.stack } })
  }
})
