export const UPLOAD_MODES = ['auto', 'direct', 'relay'] as const

/** Who sends a file's pieces to their holders: the writer, an upload relay, or whichever suits the line. */
export type UploadMode = (typeof UPLOAD_MODES)[number]
