import type { AirportType } from '../generated/graphql.js'
import type { Sql } from './connect.js'

// Each function runs one statement. None knows of caching.

export interface CountryRow {
  code: string
  name: string
}

export interface RegionRow {
  code: string
  name: string
  country_code: string
}

export interface AirportRow {
  ident: string
  name: string
  type: AirportType
  region_code: string
}

export interface AirportFilter {
  type?: AirportType | undefined
  /** For each region. */
  limit?: number | undefined
}

export function allCountries(sql: Sql): Promise<CountryRow[]> {
  return sql.query('select * from countries order by code')
}

export function countriesByCode(sql: Sql, codes: readonly string[]): Promise<CountryRow[]> {
  return sql.query('select * from countries where code = any($1)', [codes])
}

export function regionsByCode(sql: Sql, codes: readonly string[]): Promise<RegionRow[]> {
  return sql.query('select * from regions where code = any($1)', [codes])
}

export function regionsOfCountries(sql: Sql, codes: readonly string[]): Promise<RegionRow[]> {
  return sql.query('select * from regions where country_code = any($1) order by code', [codes])
}

export function airportsByIdent(sql: Sql, idents: readonly string[]): Promise<AirportRow[]> {
  return sql.query('select * from airports where ident = any($1)', [idents])
}

export function airportsOfRegions(
  sql: Sql,
  codes: readonly string[],
  filter: AirportFilter,
): Promise<AirportRow[]> {
  return sql.query(
    `select ident, name, type, region_code
     from (
       select *, row_number() over (partition by region_code order by ident) as position
       from airports
       where region_code = any($1) and ($2::text is null or type = $2)
     ) as numbered
     where $3::int is null or position <= $3
     order by ident`,
    [codes, filter.type ?? null, filter.limit ?? null],
  )
}

export function insertAirport(sql: Sql, airport: AirportRow): Promise<AirportRow[]> {
  return sql.query(
    'insert into airports (ident, name, type, region_code) values ($1, $2, $3, $4) returning *',
    [airport.ident, airport.name, airport.type, airport.region_code],
  )
}

/** Returns the new row, or none if there is no such airport. */
export function updateAirport(
  sql: Sql,
  ident: string,
  change: Partial<Omit<AirportRow, 'ident'>>,
): Promise<AirportRow[]> {
  return sql.query(
    `update airports
     set name = coalesce($2, name), type = coalesce($3, type), region_code = coalesce($4, region_code)
     where ident = $1
     returning *`,
    [ident, change.name ?? null, change.type ?? null, change.region_code ?? null],
  )
}
