import { searchForStaleReads } from './search.js'

// For a deeper search: MODEL_SEED=7 MODEL_SCALE=50 npx vitest run test/model/guarantee.slow
const seed = Number(process.env.MODEL_SEED ?? 1)
const scale = Number(process.env.MODEL_SCALE ?? 1)

searchForStaleReads({ seed, scale })
