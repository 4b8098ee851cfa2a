// libp2p's timers measure duration, and its defaults assume an idle line with a short round trip.
// Each is set here by what it has to outlast.

/** An exchange of a few small messages, each of which may queue behind a full line's bulk. */
export const EXCHANGE_MS = 60_000
/** An address that answers nothing, not even TCP's fourth try at 7 s, gives way to the next. */
const UNANSWERED_MS = 8000
/** A handshake takes about five round trips, and twice that through a relay. */
const HANDSHAKE = { roundTrips: 10, leastMs: 3000, mostMs: 20_000 }
const DIAL_MS = 30_000
/** Only a backstop: yamux pings twice a minute, and the dialer ends silent connections sooner. */
const TCP_IDLE_MS = 5 * 60_000

export const LONGEST_HANDSHAKE_MS = HANDSHAKE.mostMs

/** How long to allow for making a connection over a path with this round trip. */
export function handshakeMs(roundTripMs: number): number {
  return Math.min(HANDSHAKE.mostMs, Math.max(HANDSHAKE.leastMs, HANDSHAKE.roundTrips * roundTripMs))
}

export const CONNECTION_TIMERS = {
  dialTimeout: DIAL_MS,
  addressDialTimeout: HANDSHAKE.mostMs,
  inboundUpgradeTimeout: DIAL_MS,
  inboundStreamProtocolNegotiationTimeout: EXCHANGE_MS,
  outboundStreamProtocolNegotiationTimeout: EXCHANGE_MS,
}

export const TCP_TIMERS = {
  inboundSocketInactivityTimeout: TCP_IDLE_MS,
  outboundSocketInactivityTimeout: TCP_IDLE_MS,
}

/** It holds only until the socket connects. */
export const TCP_CONNECT_TIMER = { timeout: UNANSWERED_MS }

/** QUIC has one timer for both an address that is silent and a handshake that is slow. */
export const QUIC_TIMERS = { handshakeTimeout: 2 * UNANSWERED_MS, maxIdleTimeout: EXCHANGE_MS }

const WITH_DIAL = { minTimeout: DIAL_MS }

export const DHT_TIMERS = {
  networkDialTimeout: WITH_DIAL,
  pingNewContactTimeout: WITH_DIAL,
  pingOldContactTimeout: WITH_DIAL,
  onPeerConnectTimeout: EXCHANGE_MS,
  incomingMessageTimeout: EXCHANGE_MS,
}
