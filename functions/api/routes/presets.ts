// A tenant's presets.
import { z } from 'zod'
import { quote, ServiceError } from '../../../lib/contract/errors.ts'
import { presetBody } from '../../../lib/contract/requests.ts'
import { presetResource } from '../../../lib/contract/resources.ts'
import { json, route } from '../route.ts'

const PRESET = { 200: { description: 'The preset.', schema: presetResource } }

export const presetRoutes = [
  route({
    method: 'GET',
    path: '/v1/presets',
    operationId: 'listPresets',
    summary: 'List the built-in presets and your own',
    access: 'tenant',
    responses: { 200: { description: 'Built-in ones first.', schema: z.object({ presets: z.array(presetResource) }) } },
    handle: async ({ api, c, caller }) => json(c, { presets: await api.presets.list(caller.tenant) }),
  }),
  route({
    method: 'GET',
    path: '/v1/presets/{name}',
    operationId: 'getPreset',
    summary: 'A preset',
    access: 'tenant',
    responses: PRESET,
    async handle({ api, c, caller, param }) {
      const preset = await api.presets.find(caller.tenant, param)
      if (!preset) throw new ServiceError('not_found', `there is no preset ${quote(param)}`)
      return json(c, preset)
    },
  }),
  route({
    method: 'PUT',
    path: '/v1/presets/{name}',
    operationId: 'savePreset',
    summary: 'Save a set of defaults under a name',
    access: 'tenant',
    body: presetBody,
    responses: PRESET,
    errors: [409],
    handle: async ({ api, c, caller, param, body }) => json(c, await api.presets.save(caller.tenant, param, body)),
  }),
  route({
    method: 'DELETE',
    path: '/v1/presets/{name}',
    operationId: 'deletePreset',
    summary: 'Delete one of your presets',
    access: 'tenant',
    responses: { 204: { description: 'It is gone.' } },
    async handle({ api, c, caller, param }) {
      await api.presets.delete(caller.tenant, param)
      return c.body(null, 204)
    },
  }),
]
