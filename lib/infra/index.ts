// What `dream-forge/cdk` exports.
export { DreamForge } from './dream-forge.ts'
export type { DreamForgeDomain, DreamForgeProps } from './props.ts'
