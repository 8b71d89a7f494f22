schema: example-server/schema.graphql
generates:
  example-server/generated/graphql.ts:
    plugins:
      - typescript
      - typescript-resolvers
    config:
      useTypeImports: true
      enumsAsTypes: true
      contextType: ../context.js#Context
      # Resolvers get database rows as their parents.
      mappers:
        Country: ../database/queries.js#CountryRow
        Region: ../database/queries.js#RegionRow
        Airport: ../database/queries.js#AirportRow
        AirportChange: ../context.js#AirportEvent
