import DataLoader from 'dataloader'
import { type Contender, load, mapValues } from './contender.js'

/** New loaders for each request and nothing shared, so there is nothing to invalidate. */
export const dataloader: Contender = async ({ sources }) => ({
  request: () => mapValues(sources, (source) => new DataLoader(source)),
  read: load,
  invalidate: async () => {},
  forget: () => {},
})
