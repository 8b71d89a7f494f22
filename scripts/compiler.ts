import { dirname, resolve } from 'node:path'
import { fileURLToPath } from 'node:url'
import ts from 'typescript'

export const ROOT = resolve(dirname(fileURLToPath(import.meta.url)), '..')

/** Compiles with the project's options. `virtual` holds files, by absolute path, that are not on disk. */
export function compile(
  roots: readonly string[],
  overrides: ts.CompilerOptions = {},
  virtual: ReadonlyMap<string, string> = new Map(),
): ts.Program {
  const { config } = ts.readConfigFile(resolve(ROOT, 'tsconfig.json'), ts.sys.readFile)
  const options = { ...ts.parseJsonConfigFileContent(config, ts.sys, ROOT).options, ...overrides }
  const host = ts.createCompilerHost(options, true)
  const directories = new Set([...virtual.keys()].map((path) => dirname(path)))
  host.readFile = (path) => virtual.get(path) ?? ts.sys.readFile(path)
  host.fileExists = (path) => virtual.has(path) || ts.sys.fileExists(path)
  host.directoryExists = (path) => directories.has(path) || ts.sys.directoryExists(path)
  return ts.createProgram(roots, options, host)
}

export interface Problem {
  /** Counted from 0. */
  readonly line: number
  readonly message: string
}

export function problemsIn(program: ts.Program, path: string): Problem[] {
  const file = program.getSourceFile(path)
  if (!file) throw new Error(`${path} was not compiled.`)
  return [...program.getSyntacticDiagnostics(file), ...program.getSemanticDiagnostics(file)].map(
    ({ start = 0, code, messageText }) => ({
      line: file.getLineAndCharacterOfPosition(start).line,
      message: `TS${code} ${ts.flattenDiagnosticMessageText(messageText, '\n')}`,
    }),
  )
}
