// The Lambda on the table's stream.
import type { DynamoDBBatchResponse, DynamoDBStreamEvent } from 'aws-lambda'
import { createScaler } from '../../lib/scaling/scaler.ts'
import { services } from '../services.ts'
import { fanOut } from './fan-out.ts'

const scaler = createScaler(services, process.env)

export const handler = ({ Records }: DynamoDBStreamEvent): Promise<DynamoDBBatchResponse> =>
  fanOut(services, scaler, Records)
