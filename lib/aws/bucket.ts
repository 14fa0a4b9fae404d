// The S3 bucket of images and checkpoints.
import {
  DeleteObjectCommand,
  GetObjectCommand,
  HeadBucketCommand,
  PutObjectCommand,
  paginateListObjectsV2,
  type S3Client,
} from '@aws-sdk/client-s3'
import { getSignedUrl } from '@aws-sdk/s3-request-presigner'
import { type Clients, isNamed } from './clients.ts'

export class Bucket {
  readonly #client: S3Client
  readonly #presigner: S3Client
  readonly #name: string

  constructor({ s3, presigner }: Clients, name: string) {
    this.#client = s3
    this.#presigner = presigner
    this.#name = name
  }

  async put(key: string, body: Uint8Array): Promise<void> {
    await this.#client.send(new PutObjectCommand({ Bucket: this.#name, Key: key, Body: body }))
  }

  /** Leaves an object that is already there as it is. */
  async putOnce(key: string, body: Uint8Array, mediaType: string): Promise<void> {
    const input = { Bucket: this.#name, Key: key, Body: body, ContentType: mediaType, IfNoneMatch: '*' }
    try {
      await this.#client.send(new PutObjectCommand(input))
    } catch (error) {
      if (!isNamed(error, 'PreconditionFailed')) throw error
    }
  }

  async get(key: string): Promise<{ body: Uint8Array; mediaType?: string } | undefined> {
    try {
      const { Body, ContentType, $metadata } = await this.#client.send(
        new GetObjectCommand({ Bucket: this.#name, Key: key }),
      )
      // A body that breaks off is as much AWS's failure as a request that does.
      const body = await Body?.transformToByteArray().catch((error) =>
        Promise.reject(Object.assign(error, { $metadata })),
      )
      return body && { body, mediaType: ContentType }
    } catch (error) {
      if (isNamed(error, 'NoSuchKey')) return undefined
      throw error
    }
  }

  async delete(key: string): Promise<void> {
    await this.#client.send(new DeleteObjectCommand({ Bucket: this.#name, Key: key }))
  }

  async *list(prefix: string): AsyncGenerator<string> {
    for await (const page of paginateListObjectsV2({ client: this.#client }, { Bucket: this.#name, Prefix: prefix })) {
      for (const { Key } of page.Contents ?? []) if (Key) yield Key
    }
  }

  presign(key: string, signedAt: number, seconds: number): Promise<string> {
    const command = new GetObjectCommand({ Bucket: this.#name, Key: key })
    return getSignedUrl(this.#presigner, command, { signingDate: new Date(signedAt), expiresIn: seconds })
  }

  async check(): Promise<void> {
    await this.#client.send(new HeadBucketCommand({ Bucket: this.#name }))
  }
}
