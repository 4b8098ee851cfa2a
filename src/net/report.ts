/** How an optional aid, such as UPnP, is doing. Unless it works, `detail` also says what to do. */
export interface Report {
  works: boolean
  detail: string
}
