// Where a model can be downloaded from, as people write it or copy it from a browser.
import { invalidField } from './errors.ts'

export type ModelRef =
  | { source: 'hf'; repo: string; revision: string; file?: string }
  | { source: 'civitai'; modelId: string; versionId?: string }
  | { source: 's3'; bucket: string; key: string }
  | { source: 'url'; url: string }

const REPO = String.raw`(?<repo>\w[\w.-]*(?:/\w[\w.-]*)?)`
const HF = new RegExp(`^hf:(?://)?${REPO}/?(?:@(?<revision>[^#\\s]+))?(?:#(?<file>.+))?$`, 'i')
const HF_PAGE =
  /^\/(?<repo>\w[\w.-]*\/\w[\w.-]*)(?:\/(?<view>tree|blob|resolve)\/(?<revision>[^/]+)(?:\/(?<file>.+?))?)?\/?$/
const CIVITAI = /^civitai:(?<modelId>\d{1,12})(?:@(?<versionId>\d{1,12}))?$/i
const S3 = /^s3:\/\/(?<bucket>[a-z0-9][a-z0-9.-]{1,62})\/(?<key>.*)$/i

const RULE = 'must be hf:repo[@revision][#file], civitai:id[@version], an https URL or s3://bucket/key'

/** A hub's web page stands for what it shows. */
function fromPage(url: URL): ModelRef | undefined {
  const host = url.hostname.replace(/^www\./, '')
  const page = host === 'huggingface.co' || host === 'hf.co' ? HF_PAGE.exec(url.pathname)?.groups : undefined
  if (page?.repo) {
    const file = page.file && decodeURIComponent(page.file)
    return { source: 'hf', repo: page.repo, revision: decodeURIComponent(page.revision ?? 'main'), file }
  }
  const modelId = host === 'civitai.com' ? /^\/models\/(\d+)/.exec(url.pathname)?.[1] : undefined
  const versionId = /^\d+$/.exec(url.searchParams.get('modelVersionId') ?? '')?.[0]
  return modelId ? { source: 'civitai', modelId, versionId } : undefined
}

export function looksLikeRef(text: string): boolean {
  return /^\s*(hf|civitai|s3|https?):/i.test(text)
}

export function parseModelRef(typed: string): ModelRef {
  const text = typed.trim()
  const hf = HF.exec(text)?.groups
  if (hf?.repo) return { source: 'hf', repo: hf.repo, revision: hf.revision ?? 'main', file: hf.file }
  const civitai = CIVITAI.exec(text)?.groups
  if (civitai?.modelId) return { source: 'civitai', modelId: civitai.modelId, versionId: civitai.versionId }
  const s3 = S3.exec(text)?.groups
  if (s3?.bucket) return { source: 's3', bucket: s3.bucket, key: s3.key ?? '' }
  const url = URL.parse(text)
  if (url?.protocol !== 'https:' && url?.protocol !== 'http:') throw invalidField('ref', RULE)
  try {
    return fromPage(url) ?? { source: 'url', url: url.href }
  } catch {
    throw invalidField('ref', 'has a % that is not part of an escape such as %20')
  }
}

/** The ref in its plain form. A URL loses its query, which may hold a signature or a token. */
export function describeRef(ref: ModelRef): string {
  switch (ref.source) {
    case 'hf':
      return `hf:${ref.repo}@${ref.revision}${ref.file ? `#${ref.file}` : ''}`
    case 'civitai':
      return `civitai:${ref.modelId}${ref.versionId ? `@${ref.versionId}` : ''}`
    case 's3':
      return `s3://${ref.bucket}/${ref.key}`
    case 'url':
      return ref.url.replace(/[?#].*/s, '')
  }
}
