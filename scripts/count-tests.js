// Prints the last line of CI from vitest's JSON reports: count-tests.js <failed steps> <report>...
// Plain JavaScript, so that it also runs when the install has failed.
import { existsSync, readFileSync } from 'node:fs'

const [failedSteps, ...reports] = process.argv.slice(2)
const files = reports.filter(existsSync).flatMap((path) => JSON.parse(readFileSync(path, 'utf8')).testResults)
const tests = files.flatMap((file) => file.assertionResults)
const passed = tests.filter(({ status }) => status === 'passed').length

// A skipped test counts as failed. A step can also fail without a test, and the line must not show 0 then.
const failed = Math.max(tests.length - passed, Number(failedSteps))
console.log(`${passed} passed, ${failed} failed`)
process.exitCode = failed > 0 || passed === 0 ? 1 : 0
