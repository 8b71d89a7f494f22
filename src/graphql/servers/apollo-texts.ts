import type { SharedJson } from '../responses/shared-json.js'

/** Lets Apollo send a cached response's text as it is, if the server has been given the plugin's `stringifyResult`. */
export class ApolloTexts {
  /** A plugin cannot see that option, so this is false until its first call. Without it, texts would waste memory. */
  keepsText = false
  private readonly views = new WeakMap<object, SharedJson>()

  viewOf(shared: SharedJson): Record<string, unknown> {
    const view = shared.view()
    if (this.keepsText) this.views.set(view, shared)
    return view
  }

  /** Apollo's default ends with a newline, and puts errors before the data. */
  stringify(result: { data?: unknown; errors?: unknown }): string {
    this.keepsText = true
    const shared = result.errors === undefined ? this.views.get(result.data as object) : undefined
    return `${shared ? shared.stringify(result) : JSON.stringify(result)}\n`
  }
}
