/** Strips what pasting adds to an id, invite or token: a byte-order mark, white space, quotes. */
export function cleanPasted(text: string): string {
  return text.replace(/[\s\u200b]+/gu, '').replace(/^["'`‘“]{1,3}|["'`’”]{1,3}$/gu, '')
}
