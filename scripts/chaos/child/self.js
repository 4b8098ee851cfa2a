/** The peer that this process runs: its `disk` and `runtime`, its `peer`, and a storage peer's `inhabitant`. */
export const self = {}
