import type { GraphQLResolveInfo } from 'graphql';
import type { CountryRow, RegionRow, AirportRow } from '../database/queries.js';
import type { AirportEvent, Context } from '../context.js';
export type Maybe<T> = T | null;
export type InputMaybe<T> = Maybe<T>;
export type Exact<T extends { [key: string]: unknown }> = { [K in keyof T]: T[K] };
export type MakeOptional<T, K extends keyof T> = Omit<T, K> & { [SubKey in K]?: Maybe<T[SubKey]> };
export type MakeMaybe<T, K extends keyof T> = Omit<T, K> & { [SubKey in K]: Maybe<T[SubKey]> };
export type MakeEmpty<T extends { [key: string]: unknown }, K extends keyof T> = { [_ in K]?: never };
export type Incremental<T> = T | { [P in keyof T]?: P extends ' $fragmentName' | '__typename' ? T[P] : never };
export type RequireFields<T, K extends keyof T> = Omit<T, K> & { [P in K]-?: NonNullable<T[P]> };
/** All built-in and custom scalars, mapped to their actual values */
export type Scalars = {
  ID: { input: string; output: string; }
  String: { input: string; output: string; }
  Boolean: { input: boolean; output: boolean; }
  Int: { input: number; output: number; }
  Float: { input: number; output: number; }
};

export type Airport = {
  __typename?: 'Airport';
  /** Such as BIRK. */
  ident: Scalars['ID']['output'];
  name: Scalars['String']['output'];
  region: Region;
  type: AirportType;
};

export type AirportChange = {
  __typename?: 'AirportChange';
  /** At least as new as the change. Null if the row is gone. */
  airport?: Maybe<Airport>;
  ident: Scalars['ID']['output'];
  kind: ChangeKind;
};

export type AirportType =
  | 'CLOSED'
  | 'LARGE'
  | 'MEDIUM'
  | 'SMALL';

export type ChangeKind =
  | 'CREATED'
  | 'DELETED'
  | 'UPDATED';

export type Country = {
  __typename?: 'Country';
  /** Its airports that are not closed. */
  airportCount: Scalars['Int']['output'];
  /** Such as IS. */
  code: Scalars['ID']['output'];
  /** Whether the viewer lives here, according to the header x-home-country. */
  isHome: Scalars['Boolean']['output'];
  name: Scalars['String']['output'];
  regions: Array<Region>;
};

export type Mutation = {
  __typename?: 'Mutation';
  /** Sets the airport's type to CLOSED. */
  closeAirport: Airport;
  createAirport: Airport;
  /** Puts the airport in another region. */
  moveAirport: Airport;
  renameAirport: Airport;
};


export type MutationCloseAirportArgs = {
  ident: Scalars['ID']['input'];
};


export type MutationCreateAirportArgs = {
  ident: Scalars['ID']['input'];
  name: Scalars['String']['input'];
  region: Scalars['ID']['input'];
  type?: AirportType;
};


export type MutationMoveAirportArgs = {
  ident: Scalars['ID']['input'];
  region: Scalars['ID']['input'];
};


export type MutationRenameAirportArgs = {
  ident: Scalars['ID']['input'];
  name: Scalars['String']['input'];
};

export type Query = {
  __typename?: 'Query';
  airport?: Maybe<Airport>;
  /** All countries, by code. */
  countries: Array<Country>;
  country?: Maybe<Country>;
  region?: Maybe<Region>;
};


export type QueryAirportArgs = {
  ident: Scalars['ID']['input'];
};


export type QueryCountryArgs = {
  code: Scalars['ID']['input'];
};


export type QueryRegionArgs = {
  code: Scalars['ID']['input'];
};

export type Region = {
  __typename?: 'Region';
  /** By ident. Each combination of arguments is cached as a variant of its own. */
  airports: Array<Airport>;
  /** Such as IS-1. */
  code: Scalars['ID']['output'];
  country: Country;
  name: Scalars['String']['output'];
};


export type RegionAirportsArgs = {
  limit?: InputMaybe<Scalars['Int']['input']>;
  type?: InputMaybe<AirportType>;
};

export type Subscription = {
  __typename?: 'Subscription';
  /** Each committed change to an airport, from a mutation on any server or from plain SQL. */
  airportChanged: AirportChange;
};



export type ResolverTypeWrapper<T> = Promise<T> | T;


export type ResolverWithResolve<TResult, TParent, TContext, TArgs> = {
  resolve: ResolverFn<TResult, TParent, TContext, TArgs>;
};
export type Resolver<TResult, TParent = Record<PropertyKey, never>, TContext = Record<PropertyKey, never>, TArgs = Record<PropertyKey, never>> = ResolverFn<TResult, TParent, TContext, TArgs> | ResolverWithResolve<TResult, TParent, TContext, TArgs>;

export type ResolverFn<TResult, TParent, TContext, TArgs> = (
  parent: TParent,
  args: TArgs,
  context: TContext,
  info: GraphQLResolveInfo
) => Promise<TResult> | TResult;

export type SubscriptionSubscribeFn<TResult, TParent, TContext, TArgs> = (
  parent: TParent,
  args: TArgs,
  context: TContext,
  info: GraphQLResolveInfo
) => AsyncIterable<TResult> | Promise<AsyncIterable<TResult>>;

export type SubscriptionResolveFn<TResult, TParent, TContext, TArgs> = (
  parent: TParent,
  args: TArgs,
  context: TContext,
  info: GraphQLResolveInfo
) => TResult | Promise<TResult>;

export interface SubscriptionSubscriberObject<TResult, TKey extends string, TParent, TContext, TArgs> {
  subscribe: SubscriptionSubscribeFn<{ [key in TKey]: TResult }, TParent, TContext, TArgs>;
  resolve?: SubscriptionResolveFn<TResult, { [key in TKey]: TResult }, TContext, TArgs>;
}

export interface SubscriptionResolverObject<TResult, TParent, TContext, TArgs> {
  subscribe: SubscriptionSubscribeFn<any, TParent, TContext, TArgs>;
  resolve: SubscriptionResolveFn<TResult, any, TContext, TArgs>;
}

export type SubscriptionObject<TResult, TKey extends string, TParent, TContext, TArgs> =
  | SubscriptionSubscriberObject<TResult, TKey, TParent, TContext, TArgs>
  | SubscriptionResolverObject<TResult, TParent, TContext, TArgs>;

export type SubscriptionResolver<TResult, TKey extends string, TParent = Record<PropertyKey, never>, TContext = Record<PropertyKey, never>, TArgs = Record<PropertyKey, never>> =
  | ((...args: any[]) => SubscriptionObject<TResult, TKey, TParent, TContext, TArgs>)
  | SubscriptionObject<TResult, TKey, TParent, TContext, TArgs>;

export type TypeResolveFn<TTypes, TParent = Record<PropertyKey, never>, TContext = Record<PropertyKey, never>> = (
  parent: TParent,
  context: TContext,
  info: GraphQLResolveInfo
) => Maybe<TTypes> | Promise<Maybe<TTypes>>;

export type IsTypeOfResolverFn<T = Record<PropertyKey, never>, TContext = Record<PropertyKey, never>> = (obj: T, context: TContext, info: GraphQLResolveInfo) => boolean | Promise<boolean>;

export type NextResolverFn<T> = () => Promise<T>;

export type DirectiveResolverFn<TResult = Record<PropertyKey, never>, TParent = Record<PropertyKey, never>, TContext = Record<PropertyKey, never>, TArgs = Record<PropertyKey, never>> = (
  next: NextResolverFn<TResult>,
  parent: TParent,
  args: TArgs,
  context: TContext,
  info: GraphQLResolveInfo
) => TResult | Promise<TResult>;





/** Mapping between all available schema types and the resolvers types */
export type ResolversTypes = {
  Airport: ResolverTypeWrapper<AirportRow>;
  AirportChange: ResolverTypeWrapper<AirportEvent>;
  AirportType: AirportType;
  Boolean: ResolverTypeWrapper<Scalars['Boolean']['output']>;
  ChangeKind: ChangeKind;
  Country: ResolverTypeWrapper<CountryRow>;
  ID: ResolverTypeWrapper<Scalars['ID']['output']>;
  Int: ResolverTypeWrapper<Scalars['Int']['output']>;
  Mutation: ResolverTypeWrapper<Record<PropertyKey, never>>;
  Query: ResolverTypeWrapper<Record<PropertyKey, never>>;
  Region: ResolverTypeWrapper<RegionRow>;
  String: ResolverTypeWrapper<Scalars['String']['output']>;
  Subscription: ResolverTypeWrapper<Record<PropertyKey, never>>;
};

/** Mapping between all available schema types and the resolvers parents */
export type ResolversParentTypes = {
  Airport: AirportRow;
  AirportChange: AirportEvent;
  Boolean: Scalars['Boolean']['output'];
  Country: CountryRow;
  ID: Scalars['ID']['output'];
  Int: Scalars['Int']['output'];
  Mutation: Record<PropertyKey, never>;
  Query: Record<PropertyKey, never>;
  Region: RegionRow;
  String: Scalars['String']['output'];
  Subscription: Record<PropertyKey, never>;
};

export type AirportResolvers<ContextType = Context, ParentType extends ResolversParentTypes['Airport'] = ResolversParentTypes['Airport']> = {
  ident?: Resolver<ResolversTypes['ID'], ParentType, ContextType>;
  name?: Resolver<ResolversTypes['String'], ParentType, ContextType>;
  region?: Resolver<ResolversTypes['Region'], ParentType, ContextType>;
  type?: Resolver<ResolversTypes['AirportType'], ParentType, ContextType>;
};

export type AirportChangeResolvers<ContextType = Context, ParentType extends ResolversParentTypes['AirportChange'] = ResolversParentTypes['AirportChange']> = {
  airport?: Resolver<Maybe<ResolversTypes['Airport']>, ParentType, ContextType>;
  ident?: Resolver<ResolversTypes['ID'], ParentType, ContextType>;
  kind?: Resolver<ResolversTypes['ChangeKind'], ParentType, ContextType>;
};

export type CountryResolvers<ContextType = Context, ParentType extends ResolversParentTypes['Country'] = ResolversParentTypes['Country']> = {
  airportCount?: Resolver<ResolversTypes['Int'], ParentType, ContextType>;
  code?: Resolver<ResolversTypes['ID'], ParentType, ContextType>;
  isHome?: Resolver<ResolversTypes['Boolean'], ParentType, ContextType>;
  name?: Resolver<ResolversTypes['String'], ParentType, ContextType>;
  regions?: Resolver<Array<ResolversTypes['Region']>, ParentType, ContextType>;
};

export type MutationResolvers<ContextType = Context, ParentType extends ResolversParentTypes['Mutation'] = ResolversParentTypes['Mutation']> = {
  closeAirport?: Resolver<ResolversTypes['Airport'], ParentType, ContextType, RequireFields<MutationCloseAirportArgs, 'ident'>>;
  createAirport?: Resolver<ResolversTypes['Airport'], ParentType, ContextType, RequireFields<MutationCreateAirportArgs, 'ident' | 'name' | 'region' | 'type'>>;
  moveAirport?: Resolver<ResolversTypes['Airport'], ParentType, ContextType, RequireFields<MutationMoveAirportArgs, 'ident' | 'region'>>;
  renameAirport?: Resolver<ResolversTypes['Airport'], ParentType, ContextType, RequireFields<MutationRenameAirportArgs, 'ident' | 'name'>>;
};

export type QueryResolvers<ContextType = Context, ParentType extends ResolversParentTypes['Query'] = ResolversParentTypes['Query']> = {
  airport?: Resolver<Maybe<ResolversTypes['Airport']>, ParentType, ContextType, RequireFields<QueryAirportArgs, 'ident'>>;
  countries?: Resolver<Array<ResolversTypes['Country']>, ParentType, ContextType>;
  country?: Resolver<Maybe<ResolversTypes['Country']>, ParentType, ContextType, RequireFields<QueryCountryArgs, 'code'>>;
  region?: Resolver<Maybe<ResolversTypes['Region']>, ParentType, ContextType, RequireFields<QueryRegionArgs, 'code'>>;
};

export type RegionResolvers<ContextType = Context, ParentType extends ResolversParentTypes['Region'] = ResolversParentTypes['Region']> = {
  airports?: Resolver<Array<ResolversTypes['Airport']>, ParentType, ContextType, Partial<RegionAirportsArgs>>;
  code?: Resolver<ResolversTypes['ID'], ParentType, ContextType>;
  country?: Resolver<ResolversTypes['Country'], ParentType, ContextType>;
  name?: Resolver<ResolversTypes['String'], ParentType, ContextType>;
};

export type SubscriptionResolvers<ContextType = Context, ParentType extends ResolversParentTypes['Subscription'] = ResolversParentTypes['Subscription']> = {
  airportChanged?: SubscriptionResolver<ResolversTypes['AirportChange'], "airportChanged", ParentType, ContextType>;
};

export type Resolvers<ContextType = Context> = {
  Airport?: AirportResolvers<ContextType>;
  AirportChange?: AirportChangeResolvers<ContextType>;
  Country?: CountryResolvers<ContextType>;
  Mutation?: MutationResolvers<ContextType>;
  Query?: QueryResolvers<ContextType>;
  Region?: RegionResolvers<ContextType>;
  Subscription?: SubscriptionResolvers<ContextType>;
};

