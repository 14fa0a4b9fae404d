import { expect, test } from 'vitest'
import { describeRef, parseModelRef } from '../../../lib/contract/model-ref.ts'

test.each([
  [' HF:org/model.v2 ', 'hf:org/model.v2@main'],
  ['hf:org/model@refs/pr/1#sub dir/file.safetensors', 'hf:org/model@refs/pr/1#sub dir/file.safetensors'],
  ['https://huggingface.co/org/model/', 'hf:org/model@main'],
  ['https://huggingface.co/org/model/tree/fp16', 'hf:org/model@fp16'],
  ['https://huggingface.co/org/model/blob/main/my%20lora.safetensors', 'hf:org/model@main#my lora.safetensors'],
  ['https://huggingface.co/org/model/resolve/main/a.safetensors?download=true', 'hf:org/model@main#a.safetensors'],
  ['civitai:12@34', 'civitai:12@34'],
  ['https://civitai.com/models/12/a-name?modelVersionId=34', 'civitai:12@34'],
  ['https://www.civitai.com/models/12', 'civitai:12'],
  ['s3://bucket/models/one/', 's3://bucket/models/one/'],
  ['https://example.com/a.safetensors?token=secret', 'https://example.com/a.safetensors'],
])('%s is %s', (typed, plain) => {
  expect(describeRef(parseModelRef(typed))).toBe(plain)
})

test.each([
  'org/model',
  'hf:',
  'hf:../etc',
  'civitai:name',
  '/etc/passwd',
  'file:///etc/passwd',
  'https://huggingface.co/a/b/blob/main/%zz',
])('%s is refused', (typed) => {
  expect(() => parseModelRef(typed)).toThrow(/^ref /)
})
