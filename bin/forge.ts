#!/usr/bin/env node
import { runForge } from '../lib/cli/program.ts'

await runForge(process.argv)
