// The API and the background handlers as a process that can be killed, on AWS that lives elsewhere. Like a Lambda,
// it is told of no change to a log, and polls.
import { createApp } from '../../functions/api/app.ts'
import { createClients } from '../../lib/aws/clients.ts'
import { runBackground } from '../../lib/local/background.ts'
import { frontDoor, localPresigner } from '../../lib/local/front-door.ts'
import { listen } from '../../lib/local/http-server.ts'
import { createServices } from '../../lib/runtime/services.ts'
import { readSettings } from '../../lib/runtime/settings.ts'

process.on('disconnect', () => process.exit())
const settings = readSettings(process.env)
const server = await listen(Number(process.argv[2]))
const clients = { ...createClients(process.env), presigner: localPresigner(server.url, settings.tokenSecret) }
const services = createServices(settings, clients)
server.open(frontDoor(services, createApp(services).fetch))
console.log(`listening at ${server.url}`)
await runBackground(services, clients, new AbortController().signal)
