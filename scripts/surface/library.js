import { readFileSync } from 'node:fs'
import ts from 'typescript'

const FORMAT = ts.TypeFormatFlags.NoTruncation | ts.TypeFormatFlags.UseAliasDefinedOutsideCurrentScope
const HIDDEN = ts.ModifierFlags.Private | ts.ModifierFlags.Protected

/** A line for each export, and for each member of every type of ours that an export leads to. */
export function librarySurface() {
  const entries = Object.entries(JSON.parse(readFileSync('package.json', 'utf8')).exports)
    .filter(([, target]) => target.types)
    .map(([path, { types }]) => ({ name: `holdfast${path.slice(1)}`, types }))
  const program = ts.createProgram(
    entries.map(({ types }) => types),
    { module: ts.ModuleKind.NodeNext, target: ts.ScriptTarget.ES2023, strict: true, types: ['node'] },
  )
  const checker = program.getTypeChecker()
  const lines = new Set()
  const seen = new Set()
  const isOurs = (symbol) =>
    symbol?.declarations?.some((node) => !node.getSourceFile().fileName.includes('node_modules'))
  const spell = (type) => checker.typeToString(type, undefined, FORMAT)

  function describe(name, type) {
    if (seen.has(type)) return
    seen.add(type)
    const parts = [
      ...(type.isUnionOrIntersection() ? type.types : []),
      ...(type.aliasTypeArguments ?? []),
      ...(type.objectFlags & ts.ObjectFlags.Reference ? checker.getTypeArguments(type) : []),
      ...type
        .getCallSignatures()
        .flatMap((call) => [
          call.getReturnType(),
          ...call.parameters.map((one) => checker.getTypeOfSymbol(one)),
        ]),
    ]
    for (const part of parts) follow(part)
    if (name === undefined) return
    if (type.isUnion()) for (const part of type.types) lines.add(`type ${name} can be ${spell(part)}`)
    else for (const member of checker.getPropertiesOfType(type).filter(isOurs)) describeMember(name, member)
  }

  function describeMember(owner, member) {
    const [declaration] = member.declarations
    if (member.name.includes('#') || ts.getCombinedModifierFlags(declaration) & HIDDEN) return
    const type = checker.getTypeOfSymbol(member)
    lines.add(
      `type ${owner}.${member.name}${member.flags & ts.SymbolFlags.Optional ? '?' : ''}: ${spell(type)}`,
    )
    follow(type)
  }

  /** A type without a name of ours is spelt out where it is used. */
  function follow(type) {
    const symbol = type.aliasSymbol ?? type.symbol
    const isNamed =
      isOurs(symbol) &&
      symbol.flags & (ts.SymbolFlags.Class | ts.SymbolFlags.Interface | ts.SymbolFlags.TypeAlias)
    describe(isNamed ? symbol.name : undefined, type)
  }

  const exported = entries.flatMap(({ name, types }) =>
    checker.getExportsOfModule(checker.getSymbolAtLocation(program.getSourceFile(types))).map((alias) => ({
      entry: name,
      name: alias.name,
      symbol: alias.flags & ts.SymbolFlags.Alias ? checker.getAliasedSymbol(alias) : alias,
      isValue: !alias.declarations.some(ts.isTypeOnlyExportDeclaration),
    })),
  )
  for (const { entry, name, symbol, isValue } of exported) {
    const value = isValue && symbol.flags & ts.SymbolFlags.Value ? checker.getTypeOfSymbol(symbol) : undefined
    lines.add(value ? `export ${entry} ${name}: ${spell(value)}` : `export ${entry} type ${name}`)
    if (symbol.flags & ts.SymbolFlags.Type) {
      const type = checker.getDeclaredTypeOfSymbol(symbol)
      seen.delete(type)
      describe(name, type)
    } else describe(undefined, value)
  }
  return [...lines]
}
