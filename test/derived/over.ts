import { defineLoader } from 'freshloader'

/** A derived loader that gives the values of `input` as they are. */
export const over = (input, options = {}) =>
  defineLoader({ uses: { input }, derive: (id, { loaders }) => loaders.input.get(id), ...options })
