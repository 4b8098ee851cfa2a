// The part of a router's UPnP (Internet Gateway Device 2) that forwards a port, for a router of internet.js.
// `node upnp-gateway.js OUTSIDE_ADDRESS [refuse]` prints a line when it is ready.
import { execFileSync } from 'node:child_process'
import { createSocket } from 'node:dgram'
import { once } from 'node:events'
import { createServer } from 'node:http'
import { text } from 'node:stream/consumers'

const [INSIDE, OUTSIDE] = ['192.168.7.1', process.argv[2]]
const DEVICE = 'urn:schemas-upnp-org:device:InternetGatewayDevice:2'
const SERVICE = 'urn:schemas-upnp-org:service:WANIPConnection:2'
// Not the port that was asked for, as when another machine has that.
const PORT_SHIFT = 1000

const DESCRIPTION = `<root xmlns="urn:schemas-upnp-org:device-1-0"><device>
  <deviceType>${DEVICE}</deviceType><UDN>uuid:router</UDN>
  <serviceList><service>
    <serviceType>${SERVICE}</serviceType><SCPDURL>/scpd</SCPDURL><controlURL>/control</controlURL>
  </service></serviceList></device></root>`

const ACTIONS = {
  GetExternalIPAddress: () => `<NewExternalIPAddress>${OUTSIDE}</NewExternalIPAddress>`,
  AddAnyPortMapping(field) {
    const port = Number(field('NewExternalPort')) + PORT_SHIFT
    const target = `${field('NewInternalClient')}:${field('NewInternalPort')}`
    const protocol = field('NewProtocol').toLowerCase()
    execFileSync('nft', [
      `add rule ip home forwarded iifname wan ${protocol} dport ${port} dnat to ${target}`,
    ])
    return `<NewReservedPort>${port}</NewReservedPort>`
  },
}

async function answer(request) {
  if (request.method === 'GET') return DESCRIPTION
  const [body, action] = [await text(request), /#(\w+)/.exec(request.headers.soapaction)[1]]
  const result = ACTIONS[action]?.((name) => new RegExp(`<${name}>(.*?)<`).exec(body)[1]) ?? ''
  return `<s:Envelope xmlns:s="http://schemas.xmlsoap.org/soap/envelope/"><s:Body>
    <u:${action}Response xmlns:u="${SERVICE}">${result}</u:${action}Response></s:Body></s:Envelope>`
}

const http = createServer(async (request, response) => {
  if (process.argv[3] === 'refuse' && /#Add/.test(request.headers.soapaction))
    return response.writeHead(500).end()
  response.setHeader('content-type', 'text/xml').end(await answer(request))
}).listen(5000, INSIDE)
const ssdp = createSocket('udp4').bind(1900)
await Promise.all([once(http, 'listening'), once(ssdp, 'listening')])
ssdp.addMembership('239.255.255.250', INSIDE)
ssdp.on('message', (message, { port, address }) => {
  if (!message.toString().startsWith('M-SEARCH')) return
  const lines = [
    'HTTP/1.1 200 OK',
    'CACHE-CONTROL: max-age=120',
    `ST: ${DEVICE}`,
    `USN: uuid:router::${DEVICE}`,
    `LOCATION: http://${INSIDE}:5000/description`,
  ]
  ssdp.send(`${lines.join('\r\n')}\r\n\r\n`, port, address)
})
console.log('ready')
