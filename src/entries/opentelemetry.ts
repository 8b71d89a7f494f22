export { type OpenTelemetryOptions, openTelemetry } from '../telemetry/opentelemetry.js'
