// Line charts as SVG, and as rows of text.
import { inGroupsOf, range } from '../base/lists.ts'

export interface Chart {
  title: string
  xLabel: string
  yLabel: string
  /** The last is what the others are measured against, and is drawn dashed. */
  series: string[]
  rows: { x: number; values: number[] }[]
}

const [WIDTH, HEIGHT] = [680, 400]
const PLOT = { left: 72, right: WIDTH - 24, top: 72, bottom: HEIGHT - 56 }
/** Okabe and Ito's, which the colour-blind can tell apart. */
const COLOURS = ['#d55e00', '#0072b2', '#009e73']
const REFERENCE = 'stroke="#333" stroke-dasharray="6 4"'
const LEGEND_STEP = 140
/** With more rows than this, a chart has no dots and its table is thinned. */
const MAX_MARKED_ROWS = 12

function formatNumber(value: number): string {
  return value.toLocaleString('en', { maximumFractionDigits: Math.abs(value) < 100 ? 1 : 0 })
}

/** Each row of a thinned table has the lowest values of the rows that it stands for. */
export function tableOf({ xLabel, series, rows }: Chart): string[][] {
  const step = rows.length > MAX_MARKED_ROWS ? MAX_MARKED_ROWS : 1
  const body = inGroupsOf(step, rows).map((run) => {
    const lows = series.map((_, column) => Math.min(...run.map(({ values }) => values[column] ?? 0)))
    return [run.at(-1)?.x ?? 0, ...lows].map(formatNumber)
  })
  return [[xLabel, ...series], ...body]
}

/** Round numbers from zero to the first that is at least `most`. */
function ticksUpTo(most: number): number[] {
  const rough = (most || 1) / 6
  const unit = 10 ** Math.floor(Math.log10(rough))
  const step = unit * ([1, 2, 5].find((multiple) => multiple * unit >= rough) ?? 10)
  return range(Math.ceil((most || 1) / step - 1e-9) + 1).map((at) => at * step)
}

function text(x: number, y: number, words: string, attributes: string): string {
  return `<text x="${x}" y="${y}" ${attributes}>${words.replaceAll('&', '&amp;').replaceAll('<', '&lt;')}</text>`
}

export function svgOf({ title, xLabel, yLabel, series, rows }: Chart): string {
  const xTicks = ticksUpTo(Math.max(...rows.map(({ x }) => x)))
  const yTicks = ticksUpTo(Math.max(...rows.flatMap(({ values }) => values)))
  const scale = (ticks: number[], from: number, to: number) => (value: number) =>
    Math.round(10 * (from + ((to - from) * value) / (ticks.at(-1) ?? 1))) / 10
  const [xOf, yOf] = [scale(xTicks, PLOT.left, PLOT.right), scale(yTicks, PLOT.bottom, PLOT.top)]
  const middle = 'text-anchor="middle"'

  const lines = series.flatMap((name, at) => {
    const colour = at < series.length - 1 ? COLOURS[at % COLOURS.length] : undefined
    const stroke = `fill="none" stroke-width="2" ${colour ? `stroke="${colour}"` : REFERENCE}`
    const points = rows.map(({ x, values }) => [xOf(x), yOf(values[at] ?? 0)] as const)
    const dots = rows.length > MAX_MARKED_ROWS ? [] : points
    const legend = PLOT.left + at * LEGEND_STEP
    return [
      `<polyline points="${points.map((point) => point.join()).join(' ')}" ${stroke}/>`,
      ...dots.map(([x, y]) => `<circle cx="${x}" cy="${y}" r="3" fill="${colour ?? '#333'}"/>`),
      `<path d="M${legend} 50h26" ${stroke}/>`,
      text(legend + 32, 54, name, ''),
    ]
  })
  return [
    `<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 ${WIDTH} ${HEIGHT}" width="${WIDTH}" height="${HEIGHT}" font-family="sans-serif" font-size="12" fill="#222">`,
    `<rect width="${WIDTH}" height="${HEIGHT}" fill="#fff"/>`,
    text(PLOT.left, 26, title, 'font-size="15" font-weight="bold"'),
    ...yTicks.map((tick) => `<path d="M${PLOT.left} ${yOf(tick)}H${PLOT.right}" stroke="#ddd"/>`),
    ...yTicks.map((tick) => text(PLOT.left - 8, yOf(tick) + 4, formatNumber(tick), 'text-anchor="end"')),
    ...xTicks.map((tick) => text(xOf(tick), PLOT.bottom + 20, formatNumber(tick), middle)),
    text((PLOT.left + PLOT.right) / 2, HEIGHT - 12, xLabel, middle),
    text(-(PLOT.top + PLOT.bottom) / 2, 18, yLabel, `${middle} transform="rotate(-90)"`),
    ...lines,
    '</svg>\n',
  ].join('\n')
}
