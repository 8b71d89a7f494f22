import { describe } from 'vitest'
import { searchForStaleReads } from './search.js'

// Its seed differs from that of the long search, so that the two try different plans.
describe('a short search', () => searchForStaleReads({ seed: 0, scale: 0.05 }))
