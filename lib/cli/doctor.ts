// forge doctor: checks a deployment, and exits with 1 if something keeps it from making pictures.
import { Command } from 'commander'

export const doctorCommand = new Command('doctor')
  .description('check a deployment, with your AWS credentials')
  .option('--stack <name>', 'its CloudFormation stack', 'DreamForge')
  .option('--json', 'print JSON')
  .action(async ({ stack, json }: { stack: string; json?: boolean }) => {
    const { findDeployment } = await import('../deployment/deployment.ts')
    const { examine } = await import('../deployment/checks.ts')
    const findings = await examine(await findDeployment(process.env, stack.trim()))
    const lines = findings.map(({ level, check, message }) => `${level.padEnd(4)}  ${check.padEnd(13)}  ${message}`)
    console.log(json ? JSON.stringify(findings) : lines.join('\n'))
    if (findings.some(({ level }) => level === 'fail')) process.exitCode = 1
  })
