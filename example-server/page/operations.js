import { cachedQueries, mutations, queries, subscription } from './examples.js'

// Whatever the server sends goes into `textContent`, so that it can never become markup.

const LONGEST_RESULT = 20_000
const SKIP_RESPONSES = { 'x-skip-responses': '1' }

function partsOf(id) {
  const form = document.getElementById(id)
  const [editor, result, button, select, summary] = ['textarea', 'pre', 'button', 'select', 'output'].map(
    (tag) => form.querySelector(tag),
  )
  return { form, editor, result, button, select, summary }
}

/** JSON with each short object on one line. */
function format(value, indent = '') {
  const line = JSON.stringify(value, null, 1).replace(/\n\s*/g, ' ')
  if (value === null || typeof value !== 'object' || line.length + indent.length <= 44) return line
  const inner = `${indent}  `
  const label = (key) => (Array.isArray(value) ? '' : `${JSON.stringify(key)}: `)
  const items = Object.entries(value).map(([key, item]) => inner + label(key) + format(item, inner))
  return `${line[0]}\n${items.join(',\n')}\n${indent}${line.at(-1)}`
}

function describe({ data, errors }) {
  const text = errors ? [...new Set(errors.map((error) => error.message))].join('\n') : format(data)
  return text.length > LONGEST_RESULT ? `${text.slice(0, LONGEST_RESULT)}\n… (shortened)` : text
}

/** What the trace says of the response as a whole. */
function outcomeOf({ extensions }) {
  const { cache, notCached } = extensions?.freshloader?.response ?? {}
  return notCached ? `response not cached: ${notCached}` : cache && `response ${cache}`
}

async function post(query, extraHeaders, path = 'graphql') {
  try {
    const headers = { 'content-type': 'application/json', ...extraHeaders }
    const response = await fetch(path, { method: 'POST', headers, body: JSON.stringify({ query }) })
    return await response.json()
  } catch (error) {
    return { errors: [{ message: `The server did not answer: ${error.message}` }] }
  }
}

const counted = (count, noun) => `${count} ${noun}${count === 1 ? '' : 's'}`

/** What a request asked of the database. */
function costOf({ extensions }) {
  const checks = extensions.freshloader?.checks?.count ?? 0
  return `${counted(extensions.sqlStatements, 'SQL statement')} · ${counted(checks, 'check')}`
}

function setUpRequest(id, examples, headers) {
  const { form, editor, result, button, select, summary } = partsOf(id)
  select.append(...Object.keys(examples).map((name) => new Option(name)))
  const choose = () => {
    editor.value = examples[select.value]
  }
  select.addEventListener('change', choose)
  choose()

  form.addEventListener('submit', async (event) => {
    event.preventDefault()
    button.disabled = true
    summary.textContent = ''
    const start = performance.now()
    const response = await post(editor.value, headers)
    const time = Math.round(performance.now() - start)
    const count = response.extensions?.sqlStatements
    result.textContent = describe(response)
    form.dataset.state = response.errors ? 'failed' : count === 0 ? 'cached' : 'fetched'
    summary.textContent =
      count === undefined
        ? 'Failed'
        : [costOf(response), `${time} ms`, outcomeOf(response)].filter(Boolean).join(' · ')
    button.disabled = false
  })
}

function setUpSubscription() {
  const { form, editor, result, button, summary } = partsOf('subscription')
  const client = graphqlWs.createClient({
    url: new URL('graphql', location.href.replace(/^http/, 'ws')).href,
  })
  let unsubscribe
  editor.value = subscription

  const show = (state, text) => {
    form.dataset.state = state
    summary.textContent = text
    button.textContent = unsubscribe ? 'Stop' : 'Subscribe'
  }
  const end = (state, text) => {
    unsubscribe = undefined
    show(state, text)
  }
  client.on('connected', () => unsubscribe && show('listening', 'Listening'))

  form.addEventListener('submit', (event) => {
    event.preventDefault()
    if (unsubscribe) return unsubscribe()
    let count = 0
    result.textContent = ''
    unsubscribe = client.subscribe(
      { query: editor.value },
      {
        next: (response) => {
          result.textContent = `${describe(response)}\n${result.textContent}`.slice(0, LONGEST_RESULT)
          show('listening', `Listening · ${counted(++count, 'event')}`)
        },
        error: (errors) => {
          result.textContent = Array.isArray(errors) ? describe({ errors }) : 'The connection was lost.'
          end('failed', 'Failed')
        },
        complete: () => end('stopped', 'Stopped'),
      },
    )
    show('connecting', 'Connecting')
  })
}

/** A card that reads an airport's name, posts to `path`, and at once reads the name again. */
function setUpWrite(id, ident, path, explain) {
  const { form, result, button } = partsOf(id)
  const read = () => post(`{ airport(ident: "${ident}") { name } }`, SKIP_RESPONSES)
  form.addEventListener('submit', async (event) => {
    event.preventDefault()
    button.disabled = true
    const responses = [await read(), await post(undefined, {}, path), await read()]
    const failed = responses.find(({ errors }) => errors)
    result.textContent = failed ? describe(failed) : explain(...responses).join('\n')
    button.disabled = false
  })
}

const nameIn = ({ data }) => data.airport?.name

setUpRequest('query', queries, SKIP_RESPONSES)
setUpRequest('mutation', mutations)
setUpWrite('plain', 'BIAR', 'plain-sql', (before, written, after) => [
  `Before the write: ${nameIn(before)}`,
  `The SQL wrote:    ${written.data?.name}`,
  `The next request: ${nameIn(after)}`,
])
setUpSubscription()
setUpRequest('response', cachedQueries)
// The second read is the hit that the audit checks.
setUpWrite('audit', 'BIHU', 'wrong-value', (before, _, after) => [
  `Before the write: ${nameIn(before)}`,
  `The next request: ${nameIn(after)}`,
])
