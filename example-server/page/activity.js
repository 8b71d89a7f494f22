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

on('setup', ({ database, store }) => {
  element('setup').textContent = `Totals of this server, on ${database} ${store}.`
})

on('stats', (loaders) => {
  const total = (countOf) =>
    Object.values(loaders)
      .reduce((sum, stats) => sum + countOf(stats), 0)
      .toLocaleString('en')
  element('memory').textContent = total((stats) => stats.memory.hits)
  element('store').textContent = total((stats) => stats.store.hits)
  element('sql').textContent = total((stats) => stats.source.fetches)
  element('loaders').replaceChildren(
    ...Object.entries(loaders).map(([name, { memory, store, source }]) =>
      row([name, memory.hits, store.hits, source.ids]),
    ),
  )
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
