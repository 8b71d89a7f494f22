const SHOWN_INVALIDATIONS = 8

const element = (id) => document.getElementById(id)
const activity = new EventSource('activity')
const on = (name, listener) => activity.addEventListener(name, (event) => listener(JSON.parse(event.data)))

function row(cells) {
  const tr = document.createElement('tr')
  for (const cell of cells) tr.insertCell().textContent = cell.toLocaleString('en')
  return tr
}

function setStatus(status) {
  element('status').textContent = status
  element('status').className = status
}

activity.addEventListener('open', () => setStatus('live'))
activity.addEventListener('error', () => setStatus('disconnected'))

on('setup', ({ database, store, plainSql }) => {
  element('statement').value = plainSql
  element('setup').textContent = `Totals of this server, on ${database} ${store}.`
})

on('stats', ({ loaders, reads, responseHits, checks }) => {
  const total = (countOf) =>
    Object.entries(loaders)
      .reduce((sum, [name, stats]) => sum + (countOf(stats, reads[name]) ?? 0), 0)
      .toLocaleString('en')
  element('responses').textContent = responseHits.toLocaleString('en')
  element('memory').textContent = total((stats) => stats.memory.hits)
  element('store').textContent = total((stats) => stats.store.hits)
  element('sql').textContent = total((_, read) => read?.statements)
  element('checks').textContent = checks.count.toLocaleString('en')
  element('changes').textContent = checks.changes.toLocaleString('en')
  element('audited').textContent = total((stats) => stats.audit?.checked)
  element('stale').textContent = total((stats) => stats.audit?.stale)
  element('loaders').replaceChildren(
    ...Object.entries(loaders).map(([name, { memory, store }]) =>
      row([name, memory.hits, store.hits, reads[name]?.ids ?? 0]),
    ),
  )
})

on('caught', (messages) => {
  if (messages.length > 0) element('caught').textContent = `STALE_ENTRY: ${messages.at(-1)}`
})

on('invalidations', (events) => {
  const list = element('invalidations')
  const time = new Date().toLocaleTimeString('en-GB')
  for (const { loader, count, origin } of events) {
    const from = origin === 'local' ? 'this server' : 'another server'
    list.prepend(row(loader === '*' ? ['everything', 'all', from, time] : [loader, count, from, time]))
  }
  while (list.rows.length > SHOWN_INVALIDATIONS) list.deleteRow(-1)
})
