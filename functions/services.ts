// The services of a Lambda, made once when its environment starts. A wrong setting stops it there.
import { createClients } from '../lib/aws/clients.ts'
import { createServices } from '../lib/runtime/services.ts'
import { readSettings } from '../lib/runtime/settings.ts'

export const clients = createClients(process.env)
export const services = createServices(readSettings(process.env), clients)
