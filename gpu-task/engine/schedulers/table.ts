// Every scheduler by its name in the API.
import type { BetaSchedulerName } from '../../../lib/contract/schedulers.ts'
import { ddim } from './ddim.ts'
import { dpmSolver } from './dpm-solver.ts'
import { euler } from './euler.ts'
import { eulerAncestral } from './euler-ancestral.ts'
import { lcm } from './lcm.ts'
import type { SchedulerFactory } from './scheduler.ts'
import { unipc } from './unipc.ts'

export const SCHEDULER_FACTORIES: Record<BetaSchedulerName, SchedulerFactory> = {
  dpmpp_2m_karras: dpmSolver({ karras: true, stochastic: false }),
  dpmpp_2m: dpmSolver({ karras: false, stochastic: false }),
  dpmpp_2m_sde_karras: dpmSolver({ karras: true, stochastic: true }),
  euler,
  euler_a: eulerAncestral,
  ddim,
  unipc,
  lcm,
}
