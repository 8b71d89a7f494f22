import { defineConfig } from 'tsdown'

// One build for all entry points, so that they share the core's chunks and its classes stay single.
export default defineConfig({
  entry: { index: 'src/index.ts', '*': 'src/entries/*.ts' },
  format: ['esm', 'cjs'],
  platform: 'node',
  target: 'node20',
  tsconfig: 'tsconfig.build.json',
  dts: true,
  fixedExtension: false,
  // A package that is neither a dependency nor a peer fails the build instead of being copied into it.
  deps: { onlyBundle: [] },
  checks: { pluginTimings: false },
})
