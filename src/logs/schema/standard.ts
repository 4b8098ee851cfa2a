import type { JsonObject } from './vetting.ts'

export const SCHEMA_SCHEME = 'holdfast:schema/'

/** Every network knows these. One never changes: a new version gets a new name. */
export const STANDARD_SCHEMAS: ReadonlyMap<string, JsonObject> = new Map([
  [
    `${SCHEMA_SCHEME}sensor-reading/1`,
    {
      type: 'object',
      properties: {
        sensor: { type: 'string', maxLength: 256 },
        value: { type: 'number' },
        unit: { type: 'string', maxLength: 32 },
        time: { type: 'string', format: 'date-time' },
      },
      required: ['sensor', 'value'],
      additionalProperties: false,
    },
  ],
  [
    `${SCHEMA_SCHEME}message/1`,
    {
      type: 'object',
      properties: {
        text: { type: 'string' },
        subject: { type: 'string', maxLength: 256 },
        replyTo: { type: 'string', maxLength: 64 },
      },
      required: ['text'],
      additionalProperties: false,
    },
  ],
])
