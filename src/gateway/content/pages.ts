import type { FastifyReply } from 'fastify'

/** Text that is HTML already. */
export class Html {
  readonly source: string

  constructor(source: string) {
    this.source = source
  }
}

type Filling = string | number | Html | Html[]

/** A template in which everything but `Html` stays text. */
export function html(parts: TemplateStringsArray, ...fillings: Filling[]): Html {
  const spell = (filling: Filling): string =>
    Array.isArray(filling)
      ? filling.map(spell).join('')
      : filling instanceof Html
        ? filling.source
        : String(filling).replace(/[&<>"']/g, (character) => `&#${character.charCodeAt(0)};`)
  return new Html(parts.map((part, at) => part + spell(fillings[at] ?? '')).join(''))
}

/** A plain page, which runs no script. */
export function sendPage(reply: FastifyReply, title: string, body: Html): FastifyReply {
  const page = html`<!doctype html>
    <html lang="en">
      <meta charset="utf-8" />
      <meta name="viewport" content="width=device-width" />
      <title>${title}</title>
      <style>
        :root {
          color-scheme: light dark;
          font:
            15px/1.6 system-ui,
            sans-serif;
        }
        body {
          max-width: 60rem;
          margin: 2rem auto;
          padding: 0 1rem;
        }
        td {
          padding: 0.15rem 1.5rem 0.15rem 0;
          vertical-align: top;
        }
      </style>
      <h1>${title}</h1>
      ${body}
    </html>`
  return reply
    .type('text/html; charset=utf-8')
    .header(
      'content-security-policy',
      "sandbox allow-downloads; default-src 'none'; style-src 'unsafe-inline'",
    )
    .header('referrer-policy', 'no-referrer')
    .send(page.source)
}
