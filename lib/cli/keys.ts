// forge keys: makes, lists and revokes API keys, straight in the table, so that the first key needs no key.
import { Command, Option } from 'commander'
import { closeClients, createClients } from '../aws/clients.ts'
import { Table } from '../aws/table.ts'
import { choice, text } from '../contract/fields.ts'
import { LIMITS } from '../contract/limits.ts'
import { ROLES, type Role } from '../tenants/caller.ts'
import { type KeyInfo, Keys } from '../tenants/keys.ts'
import { connectLocally } from './connect.ts'
import { dataOption, parsedBy } from './options.ts'

interface Flags {
  data: string
  table?: string
  json?: boolean
}

async function withKeys<T>({ data, table }: Flags, use: (keys: Keys) => Promise<T>): Promise<T> {
  await using opened = new AsyncDisposableStack()
  const environment = table ? process.env : (await connectLocally(data, opened)).environment
  const { dynamodb } = opened.adopt(createClients(environment), closeClients)
  return await use(new Keys(new Table(dynamodb, table ?? String(environment.FORGE_TABLE), Date.now), Date.now))
}

function rowOf({ id, tenant, role, created_at, revoked_at, name }: KeyInfo): string {
  return [id, role.padEnd(5), revoked_at ? 'revoked' : 'active ', created_at, tenant, JSON.stringify(name)].join('  ')
}

export const keysCommand = new Command('keys').description('make, list and revoke API keys')

const subcommand = (name: string, description: string): Command =>
  keysCommand
    .command(name)
    .description(description)
    .addOption(dataOption())
    .addOption(
      new Option('--table <name>', "a deployment's DynamoDB table, reached with your AWS credentials").conflicts(
        'data',
      ),
    )
    .option('--json', 'print JSON')

subcommand('create', 'make a key and print it, once')
  .option('--tenant <name>', 'whose jobs the key sees', (name) => name.trim(), 'default')
  .option('--role <role>', ROLES.join(' or '), parsedBy(choice(ROLES)), 'user')
  .option(
    '--name <text>',
    'a note on what the key is for',
    parsedBy(text(LIMITS.nameCharacters, { allowEmpty: true })),
    '',
  )
  .action(async (flags: Flags & { tenant: string; role: Role; name: string }) => {
    const created = await withKeys(flags, (keys) => keys.create(flags))
    console.log(flags.json ? JSON.stringify(created) : created.key)
    if (!flags.json)
      console.error(`Key ${created.id} (${created.role} of ${created.tenant}) is not stored and cannot be shown again.`)
  })

subcommand('list', 'list keys, without their secrets').action(async (flags: Flags) => {
  const all = await withKeys(flags, (keys) => keys.list())
  console.log(flags.json ? JSON.stringify(all) : all.map(rowOf).join('\n') || 'There are no keys.')
})

subcommand('revoke', 'end a key and the tokens made with it, at once')
  .argument('<id>', "the key's id, or the key")
  .action(async (id: string, flags: Flags) => {
    const revoked = await withKeys(flags, (keys) => keys.revoke(id.trim()))
    console.log(flags.json ? JSON.stringify(revoked) : rowOf(revoked))
  })
