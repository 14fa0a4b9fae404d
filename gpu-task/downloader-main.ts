// The download task's process.
import { closeClients, createClients } from '../lib/aws/clients.ts'
import { createServices } from '../lib/runtime/services.ts'
import { readSettings } from '../lib/runtime/settings.ts'
import { runDownloader } from './downloader/downloader.ts'

const stopping = new AbortController()
for (const signal of ['SIGINT', 'SIGTERM']) process.on(signal, () => stopping.abort())
const clients = createClients(process.env)
await runDownloader(createServices(readSettings(process.env), clients), process.env, stopping.signal)
closeClients(clients)
