import { buildProgram } from '../../dist/cli/program.js'
import { LocalDevnet } from '../../dist/devnet/local-devnet.js'
import { startGateway } from '../../dist/gateway/gateway.js'

export function commandSurface(command = buildProgram(), above = 'command') {
  const name = `${above} ${command.name()}`
  const allowed = ({ argChoices }) => (argChoices ?? []).map((choice) => ` can be ${choice}`)
  const linesOf = (what, part) => [what, ...allowed(part).map((choice) => what + choice)]
  return [
    name,
    ...command.registeredArguments.flatMap((argument, at) =>
      linesOf(`${name} argument ${at + 1} ${argument.required ? 'required' : 'optional'}`, argument),
    ),
    ...command.options.flatMap((option) =>
      linesOf(
        `${name} ${option.flags}${option.mandatory ? ' required' : ''}${option.envVar ? ` $${option.envVar}` : ''}`,
        option,
      ),
    ),
    ...command.commands.flatMap((inner) => commandSurface(inner, name)),
  ]
}

/** From the reference that a running gateway gives. */
export async function routeSurface() {
  const net = await LocalDevnet.start({ peers: 1, transport: 'memory' })
  const gateway = await startGateway(net.at(0).running, { port: 0 })
  try {
    const { paths } = await (await fetch(`${gateway.api}/openapi.json`)).json()
    return Object.entries(paths).flatMap(([path, methods]) =>
      Object.entries(methods).flatMap(([method, operation]) =>
        linesOfRoute(`route ${method.toUpperCase()} ${path}`, operation),
      ),
    )
  } finally {
    await gateway.stop()
    await net.stop()
  }
}

function linesOfRoute(route, { security, parameters = [], requestBody, responses }) {
  const bodies = (role, content = {}) =>
    Object.entries(content).flatMap(([type, { schema }]) => [
      `${route} ${role} ${type}`,
      ...fieldsOf(`${route} ${role} `, schema),
    ])
  return [
    `${route} ${security.length === 0 ? 'is open' : 'needs the token'}`,
    ...parameters.map(({ name, in: place, required }) => `${route} ${place} ${name}${required ? '' : '?'}`),
    ...bodies('takes', requestBody?.content),
    ...bodies('gives', responses[200]?.content),
  ]
}

function fieldsOf(path, { properties = {}, required = [], items, anyOf = [] } = {}) {
  return [
    ...Object.entries(properties).flatMap(([name, field]) => [
      `${path}.${name}${required.includes(name) ? '' : '?'}: ${field.type ?? 'any'}`,
      ...fieldsOf(`${path}.${name}`, field),
    ]),
    ...(items ? fieldsOf(`${path}[]`, items) : []),
    ...anyOf.flatMap((choice) => fieldsOf(path, choice)),
  ]
}
