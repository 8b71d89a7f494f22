export { type PrometheusOptions, prometheus } from '../telemetry/prometheus.js'
